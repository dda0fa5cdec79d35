---
- name: Create the directories of the secrets
  ansible.builtin.file:
    path: "{{ mailtoll_gateway_etc }}/{{ item }}"
    state: directory
    group: mailtoll
    mode: "0750"
  loop: "{{ (mailtoll_gateway_secrets | list + mailtoll_gateway_files | list)
    | map('dirname') | select | unique }}"

- name: Store the secret texts
  ansible.builtin.copy:
    content: "{{ mailtoll_gateway_secrets[item] }}"
    dest: "{{ mailtoll_gateway_etc }}/{{ item }}"
    group: mailtoll
    mode: "0640"
  loop: "{{ mailtoll_gateway_secrets | list }}"
  no_log: true
  diff: false
  notify: Restart the gateway

- name: Store the secret files
  ansible.builtin.copy:
    src: "{{ item.value }}"
    dest: "{{ mailtoll_gateway_etc }}/{{ item.key }}"
    group: mailtoll
    mode: "0640"
  loop: "{{ mailtoll_gateway_files | dict2items }}"
  diff: false
  notify: Restart the gateway

- name: Write mailtoll.toml, if mailtoll accepts it
  ansible.builtin.template:
    src: toml.j2
    dest: "{{ mailtoll_gateway_etc }}/mailtoll.toml"
    group: mailtoll
    mode: "0640"
    validate: "{{ mailtoll_release }}/bin/mailtoll --config %s postfix-config"
  vars:
    settings: "{{ mailtoll_gateway_settings }}"
  notify: Reload the gateway
