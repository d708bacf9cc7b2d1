---
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ tango_package }}"
    dest: "{{ tango_staged_package }}"
    mode: "0644"
  check_mode: false
  changed_when: false

- name: Read the staged and the installed version
  ansible.builtin.command:
    argv: "{{ item }}"
  loop:
    - [dpkg-deb, --show, "{{ tango_staged_package }}"]
    - [dpkg-query, --show, tango]
  register: tango_versions
  check_mode: false
  changed_when: false

- name: Note whether they differ
  ansible.builtin.set_fact:
    tango_upgrading: "{{ tango_versions.results[0].stdout != tango_versions.results[1].stdout }}"
