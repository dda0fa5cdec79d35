---
- name: Make the sockets' directories
  ansible.builtin.command: systemd-tmpfiles --create mailtoll.conf
  changed_when: true

- name: Restart the gateway
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: restarted
    daemon_reload: true
  loop: "{{ mailtoll_gateway_services }}"
  throttle: 1 # so that one MX is always up
  when: not ansible_check_mode
  register: mailtoll_gateway_restart

- name: Reload the gateway
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: reloaded
  loop: "{{ mailtoll_gateway_services }}"
  when: not ansible_check_mode and mailtoll_gateway_restart is undefined
