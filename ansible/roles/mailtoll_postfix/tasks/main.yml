---
- name: Look for the gateway
  ansible.builtin.stat:
    path: /etc/mailtoll/mailtoll.toml
  register: mailtoll_postfix_gateway

- name: Wire Postfix to the gateway
  when:
    - mailtoll_postfix_state == "present"
    # A check run installs no gateway, and so has none to ask.
    - not ansible_check_mode or mailtoll_postfix_gateway.stat.exists
  block:
    - name: Find the queue directory
      ansible.builtin.command: postconf -xh queue_directory
      changed_when: false
      check_mode: false
      register: mailtoll_postfix_queue

    - name: Ask mailtoll for its lines
      ansible.builtin.command:
        argv:
          - /usr/local/bin/mailtoll
          - postfix-config
          - --user={{ mailtoll_postfix_user }}
          - --queue-directory={{ mailtoll_postfix_queue.stdout }}
          - "{{ item }}"
      loop: [main.cf, master.cf]
      changed_when: false
      check_mode: false
      register: mailtoll_postfix_lines

    - name: Add them to Postfix's own
      mailtoll_wiring:
        main_cf: "{{ mailtoll_postfix_lines.results[0].stdout }}"
        master_cf: "{{ mailtoll_postfix_lines.results[1].stdout }}"
        advice: "{{ mailtoll_postfix_lines.results[0].stderr_lines }}"
      notify: Reload Postfix

    - name: Start Postfix, now and at boot
      ansible.builtin.systemd_service:
        name: postfix
        state: started
        enabled: true

    # Debian 12's postfix.service succeeds even if the instance behind it does not.
    - name: See that it runs
      ansible.builtin.command: postfix status
      changed_when: false

- name: Take the lines out again
  mailtoll_wiring:
    state: absent
  when: mailtoll_postfix_state == "absent"
  notify: Reload Postfix

- name: Apply the changes
  ansible.builtin.meta: flush_handlers
