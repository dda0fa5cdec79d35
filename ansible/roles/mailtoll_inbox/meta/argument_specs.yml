---
argument_specs:
  main:
    short_description: Register mailboxes, and run a daemon for each under a user of its own
    options:
      mailtoll_inbox_mailboxes:
        description: The mailboxes on this host.
        type: list
        elements: dict
        required: true
        options:
          name:
            description: NAME or NAME@DOMAIN, of at most 26 characters.
            type: str
            required: true
          config:
            description: Settings for inbox.toml, by section. Each needs its own api.listen.
            type: dict
      mailtoll_inbox_gateway_url:
        description: The gateway's public URL.
        type: str
        required: true
      mailtoll_inbox_gateway_host:
        description: A gateway in the inventory, to ask for invite codes.
        type: str
        default: ""
      mailtoll_inbox_invites:
        description: Invite codes by mailbox name, for a gateway that someone else runs.
        type: dict
        default: {}
      mailtoll_inbox_gateway_key:
        description: The key that the gateway must have. By default, the one that its URL shows.
        type: str
        default: ""
