---
- name: See which packages are installed
  ansible.builtin.command:
    argv: [dpkg-query, --show, "--showformat=${Package} ${db:Status-Status}\\n", tango, gobgpd]
  register: tango_packages
  check_mode: false
  changed_when: false
  failed_when: tango_packages.rc > 1

- name: Install GoBGP
  ansible.builtin.apt:
    name: gobgpd
    update_cache: true
    policy_rc_d: 101
  when:
    - tango_speaks_bgp
    - "'gobgpd installed' not in tango_packages.stdout_lines"

# Only upgrade.yml changes the version, as it does so one member at a time.
- name: Install Tango where it is missing
  when: "'tango installed' not in tango_packages.stdout_lines"
  block:
    - name: Copy the package
      ansible.builtin.copy:
        src: "{{ tango_package }}"
        dest: "{{ tango_staged_package }}"
        mode: "0644"

    - name: Install the package
      ansible.builtin.apt:
        deb: "{{ tango_staged_package }}"
