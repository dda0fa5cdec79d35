---
- name: Check nginx's configuration, to say what is wrong with it
  ansible.builtin.command: nginx -t
  changed_when: false
  listen: Reload nginx

- name: Have nginx read it
  ansible.builtin.systemd_service:
    name: nginx
    state: reloaded
  listen: Reload nginx
