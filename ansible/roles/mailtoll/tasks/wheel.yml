---
- name: Take the checksum of the wheel
  ansible.builtin.stat:
    path: "{{ lookup('ansible.builtin.first_found', mailtoll_wheel) }}"
  delegate_to: localhost
  become: false
  register: mailtoll_local_wheel

- name: Note the source
  ansible.builtin.set_fact:
    mailtoll_source:
      id: "{{ mailtoll_local_wheel.stat.checksum }}"
      requirement: "{{ mailtoll_home }}/source/{{ mailtoll_wheel | basename }}"

- name: Upload the wheel
  ansible.builtin.copy:
    src: "{{ mailtoll_wheel }}"
    dest: "{{ mailtoll_source.requirement }}"
    mode: "0644"
  diff: false
