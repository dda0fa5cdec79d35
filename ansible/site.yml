---
- name: Gate the domain
  hosts: gateways
  become: true
  gather_facts: false
  # A run that fails halfway must not leave a changed file unread.
  force_handlers: true
  pre_tasks:
    - name: Install Postfix, whose group may use the gateway's sockets
      ansible.builtin.import_role:
        name: mailtoll_postfix
        tasks_from: install
      tags: [install]
  roles:
    - role: mailtoll_gateway
      tags: [gateway]
    - role: mailtoll_postfix
      tags: [postfix]
    - role: mailtoll_nginx
      when: mailtoll_nginx_certificate is defined
      tags: [nginx]

- name: Run recipients' daemons
  hosts: inboxes
  become: true
  gather_facts: false
  force_handlers: true
  roles:
    - role: mailtoll_inbox
      tags: [inbox]

- name: Route the mailboxes that those daemons opened, in domains that Postfix delivers
  hosts: gateways
  become: true
  gather_facts: false
  roles:
    - role: mailtoll_postfix
      when: mailtoll_gateway_config.domain is defined and groups.inboxes | default([]) != []
      tags: [inbox]
