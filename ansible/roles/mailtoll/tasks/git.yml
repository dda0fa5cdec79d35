---
- name: Look for git, which a check run does not install
  ansible.builtin.stat:
    path: /usr/bin/git
  register: mailtoll_git

- name: Clone the repository
  ansible.builtin.git:
    repo: "{{ mailtoll_git_url }}"
    version: "{{ mailtoll_git_ref }}"
    dest: "{{ mailtoll_home }}/source/git"
  when: mailtoll_git.stat.exists
  no_log: "{{ mailtoll_git_url is match('https?://[^/]*@') }}"
  register: mailtoll_clone

- name: Note the source
  ansible.builtin.set_fact:
    mailtoll_source:
      id: "{{ mailtoll_clone.after | default('unknown') }}"
      # As a URL, so that pip builds in a copy and leaves the clone clean.
      requirement: git+file://{{ mailtoll_home }}/source/git
