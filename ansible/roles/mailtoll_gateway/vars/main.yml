---
mailtoll_gateway_etc: /etc/mailtoll
mailtoll_gateway_processes: [policy, milter, signer, web]
mailtoll_gateway_services: "{{ ['mailtoll'] | product(mailtoll_gateway_processes) | map('join', '-') }}"

mailtoll_gateway_base:
  gateway:
    hostname: "{{ inventory_hostname }}"
  paths:
    keys: "{{ mailtoll_gateway_etc }}/keys"
    state: /var/lib/mailtoll
    sockets: /run/mailtoll
  # Under the queue directory, where an smtpd in Debian's chroot can see them.
  policy:
    listen: unix:/var/spool/postfix/mailtoll/policy
    socket_group: postfix
  milter:
    listen: unix:/var/spool/postfix/mailtoll/milter
    socket_group: postfix
  signer:
    socket_group: mailtoll-pipe

mailtoll_gateway_settings: "{{ mailtoll_gateway_base
  | combine(mailtoll_gateway_config, mailtoll_gateway_host_config, recursive=true) }}"
mailtoll_gateway_paths: "{{ mailtoll_gateway_settings.paths }}"
mailtoll_gateway_keys: "{{ mailtoll_gateway_paths['keys'] }}"
mailtoll_gateway_reads_tables: "{{ 'postfix' in (mailtoll_gateway_settings.domain | default({})).values()
  | map(attribute='route', default='') }}"

mailtoll_gateway_socket_directories: "{{ ([mailtoll_gateway_paths.sockets]
  + [mailtoll_gateway_settings.policy.listen, mailtoll_gateway_settings.milter.listen]
  | select('match', 'unix:') | map('replace', 'unix:', '', 1) | map('dirname')) | unique }}"

# What SIGHUP does not reload. The units carry its digest, so that a change restarts them.
mailtoll_gateway_fixed:
  - "{{ mailtoll_gateway_settings | dict2items | selectattr('key', 'in',
    ['paths', 'database', 'policy', 'milter', 'swarm', 'quince', 'metrics']) | items2dict }}"
  - "{{ mailtoll_gateway_settings.nostr.enabled | default(false) }}"
  - "{{ mailtoll_gateway_settings.nostr.domains_listen | default('') }}"
  - "{{ mailtoll_gateway_settings.web.listen | default('') }}"
  - "{{ mailtoll_gateway_settings.signer | dict2items | rejectattr('key', 'eq', 'give_up_after') | items2dict }}"
  - "{{ mailtoll_gateway_key_files.files | map(attribute='checksum', default='') | sort }}"

# The first peer that has keys gives them to the rest, so a rebuilt host makes no new ones.
mailtoll_gateway_keeper: "{{ mailtoll_gateway_key_holders.results | selectattr('stat.exists')
  | map(attribute='item') | first | default(mailtoll_gateway_peers | first) }}"
