---
- name: Reload Postfix
  ansible.builtin.systemd_service:
    # On Debian 12, this passes the reload on to the unit of each instance.
    name: postfix
    state: reloaded
