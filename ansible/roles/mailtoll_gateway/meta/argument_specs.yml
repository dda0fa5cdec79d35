---
argument_specs:
  main:
    short_description: Run the gateway's four processes, each under its own user and unit
    options:
      mailtoll_gateway_config:
        description: >-
          The contents of mailtoll.toml, by section. It needs gateway.domains and web.public_url.
          Directories and sockets must be given as absolute paths.
        type: dict
        required: true
      mailtoll_gateway_host_config:
        description: One host's own settings, laid over those.
        type: dict
        default: {}
      mailtoll_gateway_secrets:
        description: Secret texts, by the path under /etc/mailtoll at which to store each.
        type: dict
        default: {}
      mailtoll_gateway_files:
        description: Likewise, files on the control machine. They may be encrypted with Vault.
        type: dict
        default: {}
      mailtoll_gateway_table_groups:
        description: The groups that can read Postfix's tables. The processes join them if a domain is on the postfix route.
        type: list
        elements: str
        default: [postfix]
      mailtoll_gateway_peers:
        description: The hosts that share keys and database. By default, the group "gateways".
        type: list
        elements: str
