---
- name: Look for Postfix
  ansible.builtin.stat:
    path: /etc/postfix/main.cf
  register: mailtoll_postfix_found

- name: Install Postfix
  when: not mailtoll_postfix_found.stat.exists
  block:
    - name: Answer the package's questions
      ansible.builtin.debconf:
        name: postfix
        question: postfix/{{ item.question }}
        vtype: "{{ item.type }}"
        value: "{{ item.value }}"
      loop:
        - { question: main_mailer_type, type: select, value: Internet Site }
        - { question: mailname, type: string, value: "{{ mailtoll_postfix_mailname }}" }
        # The package would add the host's domain, which is usually the gated one.
        - { question: destinations, type: string, value: "{{ mailtoll_postfix_mailname }}, localhost" }

    - name: Install the package
      ansible.builtin.apt:
        name: postfix
        install_recommends: false
        cache_valid_time: 86400

    # The wiring leaves this limit alone, and the package's own is below the gate's default.
    - name: Let it take mail as large as the gate does
      ansible.builtin.command: postconf -e message_size_limit=25100000
      changed_when: true
