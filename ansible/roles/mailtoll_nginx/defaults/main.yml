---
mailtoll_nginx_files_on_host: false
mailtoll_nginx_server_name: "{{ mailtoll_gateway_settings.web.public_url | urlsplit('hostname') }}"
mailtoll_nginx_upstream: "{{ mailtoll_gateway_settings.web.listen | default('127.0.0.1:8025') }}"
mailtoll_nginx_listen: ["443", "[::]:443"]
