---
- name: See which peers have keys
  ansible.builtin.stat:
    path: "{{ mailtoll_gateway_keys }}/gateway.key"
    get_checksum: false
  delegate_to: "{{ item }}"
  loop: "{{ mailtoll_gateway_peers }}"
  register: mailtoll_gateway_key_holders

# Only once: an empty database in place of a lost one would bounce all mail.
- name: Create keys and database
  when: inventory_hostname == mailtoll_gateway_keeper
  block:
    - name: Run mailtoll init
      ansible.builtin.command:
        cmd: "{{ mailtoll_release }}/bin/mailtoll init"
        creates: "{{ mailtoll_gateway_etc }}/initialised"

    - name: Remember that it succeeded
      ansible.builtin.copy:
        content: "While this file exists, Ansible does not run `mailtoll init`.\n"
        dest: "{{ mailtoll_gateway_etc }}/initialised"
        mode: "0644"

- name: Take the keys of another peer
  ansible.builtin.include_tasks: share.yml
  when: inventory_hostname != mailtoll_gateway_keeper

- name: List the keys
  ansible.builtin.find:
    paths: "{{ mailtoll_gateway_keys }}"
    file_type: any
    recurse: true
    get_checksum: true
  no_log: true
  register: mailtoll_gateway_key_files

- name: Leave the keys that open mail to the signer alone
  ansible.builtin.file:
    path: "{{ item }}"
    owner: mailtoll-signer
    group: mailtoll
    mode: u=rwX,g={{ '' if key is match('gateway[.]key|retired(/|$)') else 'rX' }},o=
  vars:
    key: "{{ item | relpath(mailtoll_gateway_keys) }}"
  loop: "{{ mailtoll_gateway_key_files.files | map(attribute='path') }}"

- name: Look for an SQLite database
  ansible.builtin.find:
    paths: "{{ mailtoll_gateway_paths.state }}"
    patterns: "*.sqlite3"
  register: mailtoll_gateway_databases

# SQLite gives its log and its shared memory the same mode.
- name: Share it between the processes
  ansible.builtin.file:
    path: "{{ item }}"
    group: mailtoll
    mode: "0660"
  loop: "{{ mailtoll_gateway_databases.files | map(attribute='path') }}"
