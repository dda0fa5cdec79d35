---
mailtoll_gateway_host_config: {}
mailtoll_gateway_secrets: {}
mailtoll_gateway_files: {}
mailtoll_gateway_peers: "{{ groups.gateways | default([inventory_hostname]) }}"
mailtoll_gateway_table_groups: [postfix]
