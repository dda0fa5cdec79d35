---
- name: Create the user {{ mailtoll_inbox_user }}
  ansible.builtin.user:
    name: "{{ mailtoll_inbox_user }}"
    system: true
    home: "{{ mailtoll_inbox_home }}"
    create_home: false
    shell: /usr/sbin/nologin

- name: Create its directory
  ansible.builtin.file:
    path: "{{ item.path }}"
    state: directory
    owner: "{{ item.owner }}"
    group: "{{ item.owner }}"
    mode: "{{ item.mode }}"
  loop:
    - { path: "{{ mailtoll_inbox_home | dirname }}", owner: root, mode: "0755" }
    - { path: "{{ mailtoll_inbox_home }}", owner: "{{ mailtoll_inbox_user }}", mode: "0700" }

- name: See whether the mailbox is registered
  ansible.builtin.stat:
    path: "{{ mailtoll_inbox_file }}"
  register: mailtoll_inbox_registered

- name: Register it
  ansible.builtin.include_tasks: register.yml
  when: not mailtoll_inbox_registered.stat.exists and not ansible_check_mode

- name: Run its daemon
  when: mailtoll_inbox_registered.stat.exists or not ansible_check_mode
  block:
    - name: Read the gateway that it has pinned
      ansible.builtin.command:
        argv:
          - /usr/bin/python3
          - -c
          - import json, sys, tomllib; print(json.dumps(tomllib.load(open(sys.argv[1], "rb"))["gateway"]))
          - "{{ mailtoll_inbox_file }}"
      changed_when: false
      check_mode: false
      register: mailtoll_inbox_pinned

    - name: Write inbox.toml
      ansible.builtin.template:
        src: toml.j2
        dest: "{{ mailtoll_inbox_file }}"
        owner: "{{ mailtoll_inbox_user }}"
        group: "{{ mailtoll_inbox_user }}"
        mode: "0600"
      vars:
        settings: "{{ {'gateway': mailtoll_inbox_pinned.stdout | from_json}
          | combine(mailtoll_inbox_mailbox.config | default({}), recursive=true) }}"
      diff: false
      register: mailtoll_inbox_settings

    - name: Start the daemon, now and at boot
      ansible.builtin.systemd_service:
        name: mailtoll-inbox@{{ mailtoll_inbox_id }}
        state: "{{ 'restarted' if mailtoll_inbox_unit is changed
          or mailtoll_inbox_settings is changed else 'started' }}"
        enabled: true
        daemon_reload: "{{ mailtoll_inbox_unit is changed }}"
