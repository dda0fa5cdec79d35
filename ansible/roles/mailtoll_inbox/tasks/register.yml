---
- name: Ask the gateway for an invite code
  ansible.builtin.command: /usr/local/bin/mailtoll mailbox invite --valid-for 10m
  delegate_to: "{{ mailtoll_inbox_gateway_host or inventory_hostname }}"
  when: mailtoll_inbox_gateway_host != "" and mailtoll_inbox_mailbox.name not in mailtoll_inbox_invites
  changed_when: true
  no_log: true
  register: mailtoll_inbox_invited

- name: Create a key, and register it
  ansible.builtin.command:
    argv: "{{ init + (['--invite=' ~ code] if code else []) + (['--gateway-key=' ~ key] if key else []) }}"
    chdir: "{{ mailtoll_inbox_home }}"
    creates: "{{ mailtoll_inbox_file }}"
  vars:
    init:
      - runuser
      - --user={{ mailtoll_inbox_user }}
      - --
      - "{{ mailtoll_release }}/bin/mailtoll-inbox"
      - --config={{ mailtoll_inbox_file }}
      - init
      - "{{ mailtoll_inbox_mailbox.name }}"
      - --gateway={{ mailtoll_inbox_gateway_url }}
    code: "{{ mailtoll_inbox_invites[mailtoll_inbox_mailbox.name]
      | default(mailtoll_inbox_invited.stdout) | default('') }}"
    key: "{{ mailtoll_inbox_gateway_key }}"
  no_log: true
  failed_when: false # the next task says why, without the code
  register: mailtoll_inbox_init

- name: Require that the gateway agreed
  ansible.builtin.assert:
    that: mailtoll_inbox_init.rc == 0
    fail_msg: "{{ mailtoll_inbox_init.stderr }}"
    quiet: true
