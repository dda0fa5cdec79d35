---
mailtoll_inbox_gateway_host: ""
mailtoll_inbox_gateway_key: ""
mailtoll_inbox_invites: {}
