---
mailtoll_wheel: ""
mailtoll_git_url: ""
mailtoll_git_ref: HEAD
mailtoll_nostr: false
mailtoll_old_releases: 2
