---
- name: Set the daemons up
  when: mailtoll_runnable
  block:
    - name: Write their unit
      ansible.builtin.template:
        src: mailtoll-inbox@.service.j2
        dest: /etc/systemd/system/mailtoll-inbox@.service
        mode: "0644"
      register: mailtoll_inbox_unit

    - name: Set each mailbox up
      ansible.builtin.include_tasks: mailbox.yml
      loop: "{{ mailtoll_inbox_mailboxes }}"
      loop_control:
        loop_var: mailtoll_inbox_mailbox
        label: "{{ mailtoll_inbox_mailbox.name }}"
