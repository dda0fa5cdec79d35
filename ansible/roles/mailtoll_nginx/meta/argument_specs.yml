---
argument_specs:
  main:
    short_description: Put nginx in front of the pay page, for TLS
    options:
      mailtoll_nginx_certificate:
        description: The certificate with its chain, in PEM.
        type: str
        required: true
      mailtoll_nginx_key:
        description: Its private key. It may be encrypted with Vault.
        type: str
        required: true
      mailtoll_nginx_files_on_host:
        description: Whether those two are on the host already, as an ACME client's are.
        type: bool
        default: false
      mailtoll_nginx_server_name:
        description: By default, the host in the gateway's web.public_url.
        type: str
      mailtoll_nginx_upstream:
        description: By default, the gateway's web.listen.
        type: str
      mailtoll_nginx_listen:
        description: Addresses, as nginx's listen directive takes them.
        type: list
        elements: str
        default: ["443", "[::]:443"]
