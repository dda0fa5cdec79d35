---
- name: Require one database for all peers
  ansible.builtin.assert:
    that: mailtoll_gateway_peers | length == 1 or mailtoll_gateway_settings.database.url is defined
    fail_msg: Several MX hosts need PostgreSQL. Set database.url in mailtoll_gateway_config.
    quiet: true

- name: Set the gateway up
  when: mailtoll_runnable
  block:
    - name: Create users and directories
      ansible.builtin.import_tasks: users.yml

    - name: Write the configuration
      ansible.builtin.import_tasks: configuration.yml

    - name: Provide keys and database
      ansible.builtin.import_tasks: keys.yml

    - name: Run the processes
      ansible.builtin.import_tasks: units.yml
