---
argument_specs:
  main:
    short_description: Join Postfix to the gateway on the same host, or part them again
    options:
      mailtoll_postfix_state:
        description: With "absent", main.cf and master.cf become what they were.
        type: str
        choices: [present, absent]
        default: present
      mailtoll_postfix_force:
        description: Change the wiring even if mail that is waiting would be stranded.
        type: bool
        default: false
      mailtoll_postfix_user:
        description: Who runs the pipe command. Its primary group must be signer.socket_group.
        type: str
        default: mailtoll-pipe
  install:
    short_description: Install Postfix, where it is missing
    options:
      mailtoll_postfix_mailname:
        description: The name of the host's own mail, by default its inventory name. Not gated.
        type: str
