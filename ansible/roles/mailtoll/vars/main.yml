---
mailtoll_home: /opt/mailtoll
# Named for the wheel's checksum or the commit, so that new code is always a new directory.
mailtoll_release: "{{ mailtoll_home }}/releases/{{ mailtoll_source.id[:12] }}"
# A check run builds no release, and so has no command to ask.
mailtoll_runnable: "{{ mailtoll_built.stat.exists or not ansible_check_mode }}"
