---
- name: Install nginx
  ansible.builtin.apt:
    name: nginx
    install_recommends: false
    cache_valid_time: 86400
  register: mailtoll_nginx_package
  tags: [install]

- name: Set nginx up
  when: not (ansible_check_mode and mailtoll_nginx_package is changed)
  block:
    - name: Upload the certificate and its key
      ansible.builtin.copy:
        src: "{{ item.src }}"
        dest: /etc/nginx/{{ item.dest }}
        mode: "0600"
      loop:
        - { src: "{{ mailtoll_nginx_certificate }}", dest: mailtoll.crt }
        - { src: "{{ mailtoll_nginx_key }}", dest: mailtoll.key }
      when: not mailtoll_nginx_files_on_host
      diff: false
      notify: Reload nginx

    - name: Write the site
      ansible.builtin.template:
        src: mailtoll.conf.j2
        dest: /etc/nginx/conf.d/mailtoll.conf
        mode: "0644"
      notify: Reload nginx

    - name: Start nginx, now and at boot
      ansible.builtin.systemd_service:
        name: nginx
        state: started
        enabled: true
