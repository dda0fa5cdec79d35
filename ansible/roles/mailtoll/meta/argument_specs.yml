---
argument_specs:
  main:
    short_description: Install mailtoll's commands, from a wheel or a git URL
    options:
      mailtoll_wheel:
        description: A wheel on the control machine. Give this or mailtoll_git_url.
        type: str
        default: ""
      mailtoll_git_url:
        description: A repository that the host can clone.
        type: str
        default: ""
      mailtoll_git_ref:
        description: Its branch, tag or commit.
        type: str
        default: HEAD
      mailtoll_nostr:
        description: Whether to install the libraries that nostr.enabled needs.
        type: bool
        default: false
      mailtoll_old_releases:
        description: How many earlier releases stay on the host.
        type: int
        default: 2
