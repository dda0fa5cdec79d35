---
- name: Create the groups
  ansible.builtin.group:
    name: "{{ item }}"
    system: true
  loop: [mailtoll, mailtoll-pipe]

- name: Create a user for each process
  ansible.builtin.user:
    name: mailtoll-{{ item }}
    group: mailtoll
    # A process can give its socket only to a group that it belongs to.
    groups: "{{ ([mailtoll_gateway_settings[item].socket_group | default(none)] | select
      + (mailtoll_gateway_table_groups if mailtoll_gateway_reads_tables else [])) | unique }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin
  loop: "{{ mailtoll_gateway_processes }}"
  notify: Restart the gateway

- name: Create the pipe command's user, which can reach the signer's socket and nothing else
  ansible.builtin.user:
    name: mailtoll-pipe
    # pipe(8) drops every group but the primary one.
    group: "{{ mailtoll_gateway_settings.signer.socket_group }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin

- name: Create the directories
  ansible.builtin.file:
    path: "{{ item.path }}"
    state: directory
    owner: "{{ item.owner }}"
    group: mailtoll
    mode: "{{ item.mode }}"
  loop:
    - { path: "{{ mailtoll_gateway_etc }}", owner: root, mode: "0750" }
    - { path: "{{ mailtoll_gateway_keys }}", owner: mailtoll-signer, mode: "2750" }
    - { path: "{{ mailtoll_gateway_paths.state }}", owner: root, mode: "2770" }

- name: Have the sockets' directories made at each boot
  ansible.builtin.template:
    src: tmpfiles.conf.j2
    dest: /etc/tmpfiles.d/mailtoll.conf
    mode: "0644"
  notify: Make the sockets' directories
