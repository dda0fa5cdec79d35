---
# Two MX hosts on one PostgreSQL database. Either can serve the pay page.
all:
  vars:
    mailtoll_git_url: https://git.example.org/mailtoll.git
    mailtoll_git_ref: main
    mailtoll_nostr: true # only the libraries; nostr.enabled turns it on

gateways:
  hosts:
    mx1.example.org:
    mx2.example.org:
  vars:
    mailtoll_gateway_config:
      gateway:
        domains: [example.org]
        postmaster: alice@example.org
      database:
        url: postgresql://mailtoll@db.example.org/mailtoll
        password_file: database.password
      web:
        public_url: https://pay.example.org
      lnd:
        address: lnd.example.org:10009
    mailtoll_gateway_secrets:
      database.password: "{{ vault_database_password }}"
    mailtoll_gateway_files:
      lnd/tls.cert: "{{ inventory_dir }}/files/tls.cert"
      lnd/invoice.macaroon: "{{ inventory_dir }}/files/invoice.macaroon"
    mailtoll_nginx_certificate: "{{ inventory_dir }}/files/pay.crt"
    mailtoll_nginx_key: "{{ inventory_dir }}/files/pay.key"

inboxes:
  hosts:
    home.example.org:
  vars:
    mailtoll_inbox_gateway_url: https://pay.example.org
    mailtoll_inbox_gateway_host: mx1.example.org
    mailtoll_inbox_mailboxes:
      - name: alice
