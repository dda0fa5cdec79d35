---
# A Postfix that already delivers example.org. It keeps its users, aliases and filters.
all:
  vars:
    mailtoll_wheel: "{{ playbook_dir }}/../dist/mailtoll-0.1.0-py3-none-any.whl"

gateways:
  hosts:
    mx.example.org:
  vars:
    mailtoll_gateway_config:
      gateway:
        domains: [example.org]
      domain:
        example.org:
          route: postfix
      gate:
        observe: true # to switch the gate on, set this to false and run the playbook again
        trust_mynetworks: true
      web:
        public_url: https://pay.example.org
      lnd:
        address: 127.0.0.1:10009
    mailtoll_gateway_files:
      lnd/tls.cert: "{{ inventory_dir }}/files/tls.cert"
      lnd/invoice.macaroon: "{{ inventory_dir }}/files/invoice.macaroon"
    mailtoll_nginx_certificate: "{{ inventory_dir }}/files/pay.crt"
    mailtoll_nginx_key: "{{ inventory_dir }}/files/pay.key"

inboxes:
  hosts: {}
