---
- name: Write a unit for each process
  ansible.builtin.template:
    src: mailtoll.service.j2
    dest: /etc/systemd/system/mailtoll-{{ item }}.service
    mode: "0644"
  loop: "{{ mailtoll_gateway_processes }}"
  notify: Restart the gateway

- name: Write the target that groups them
  ansible.builtin.template:
    src: mailtoll.target.j2
    dest: /etc/systemd/system/mailtoll.target
    mode: "0644"
  register: mailtoll_gateway_target

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Start the gateway, now and at boot
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: started
    enabled: true
  loop: "{{ mailtoll_gateway_services + ['mailtoll.target'] }}"
  when: not (ansible_check_mode and mailtoll_gateway_target is changed)
