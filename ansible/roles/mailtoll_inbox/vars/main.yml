---
# These are about the mailbox that the loop has reached.
mailtoll_inbox_id: "{{ mailtoll_inbox_mailbox.name | lower | regex_replace('[^a-z0-9_]', '-') }}"
mailtoll_inbox_user: inbox-{{ mailtoll_inbox_id }}
mailtoll_inbox_home: /var/lib/mailtoll-inbox/{{ mailtoll_inbox_id }}
mailtoll_inbox_file: "{{ mailtoll_inbox_home }}/inbox.toml"
