---
- name: Compare keys with {{ mailtoll_gateway_keeper }}
  ansible.builtin.find:
    paths: "{{ mailtoll_gateway_keys }}"
    recurse: true
    get_checksum: true
  delegate_to: "{{ item }}"
  loop: ["{{ mailtoll_gateway_keeper }}", "{{ inventory_hostname }}"]
  no_log: true
  register: mailtoll_gateway_compared

- name: Copy those that differ
  vars:
    theirs: "{{ mailtoll_gateway_compared.results[0].files | items2dict('path', 'checksum') }}"
    ours: "{{ mailtoll_gateway_compared.results[1].files | items2dict('path', 'checksum') }}"
    identity: "{{ mailtoll_gateway_keys }}/gateway.key"
    differing: "{{ theirs.items() | reject('in', ours.items() | list) | map('first') }}"
  block:
    - name: Require that there are keys to copy
      ansible.builtin.assert:
        that: identity in theirs or ansible_check_mode
        fail_msg: No peer has keys yet. Include {{ mailtoll_gateway_keeper }} in the run.
        quiet: true

    # After a rotation, the other peer has this host's key among its retired ones.
    - name: Refuse to replace a key that would then be lost
      ansible.builtin.assert:
        that: identity not in ours or ours[identity] in theirs.values()
        fail_msg: >-
          {{ mailtoll_gateway_keeper }} does not have this host's gateway.key, and mail may be
          sealed to it. Put the host with the right keys first in mailtoll_gateway_peers, or
          move the wrong ones away.
        quiet: true

    - name: Read the keys
      ansible.builtin.slurp:
        src: "{{ item }}"
      delegate_to: "{{ mailtoll_gateway_keeper }}"
      loop: "{{ differing }}"
      no_log: true
      register: mailtoll_gateway_read

    - name: Create their directories
      ansible.builtin.file:
        path: "{{ item }}"
        state: directory
        mode: "0700"
      loop: "{{ differing | map('dirname') | unique | reject('eq', mailtoll_gateway_keys) }}"

    - name: Write the keys
      ansible.builtin.copy:
        content: "{{ item.content | b64decode }}"
        dest: "{{ item.item }}"
        mode: "0600"
      loop: "{{ mailtoll_gateway_read.results }}"
      no_log: true
      diff: false
