---
# Keys go from file to file and never into a variable, so no verbosity can show one.
- name: Make what the controller lacks
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  # Check mode too needs the keys, to show what would change.
  check_mode: false
  vars:
    ansible_become: false
  block:
    - name: Make each edge's directory
      ansible.builtin.file:
        path: "{{ tango_keys_dir }}/{{ item }}"
        state: directory
        mode: "0700"
      loop: "{{ tango_edges | list }}"
      when: (tango_keys_dir ~ '/' ~ item) | expanduser is not exists

    - name: Make each edge's identity and cluster key
      ansible.builtin.command:
        argv: ["{{ tango_command }}", keygen, --secret, --, "{{ tango_keys_dir }}/{{ item | join('/') }}"]
      loop: "{{ tango_edges | product(['identity.key', 'cluster.key']) }}"
      when: (tango_keys_dir ~ '/' ~ item | join('/')) | expanduser is not exists
      changed_when: true

    - name: Work out the public keys
      ansible.builtin.command:
        argv: ["{{ tango_command }}", pubkey, --, "{{ tango_keys_dir }}/{{ item }}/identity.key"]
      loop: "{{ tango_edges | list }}"
      when: (tango_keys_dir ~ '/' ~ item ~ '/identity.pub') | expanduser is not exists
      register: tango_public_keys
      changed_when: false

    - name: Keep the public keys
      ansible.builtin.copy:
        content: "{{ item.stdout }}\n"
        dest: "{{ tango_keys_dir }}/{{ item.item }}/identity.pub"
        mode: "0644"
      loop: "{{ tango_public_keys.results | selectattr('stdout', 'defined') }}"
      loop_control:
        label: "{{ item.item }}"

    - name: Issue the members' certificates
      vars:
        tango_tls: "{{ tango_keys_dir | expanduser }}/{{ item.key }}/tls"
        tango_issued: "{{ query('ansible.builtin.fileglob', tango_tls ~ '/*.pem') | map('basename')
          | map('splitext') | map('first') | list if tango_tls is exists else [] }}"
        tango_lacking: "{{ item.value.members | selectattr('address') | map(attribute='name')
          | reject('in', tango_issued) | list }}"
      ansible.builtin.command:
        argv: "{{ [tango_command, 'certs', '--', tango_tls] + tango_lacking }}"
      loop: "{{ tango_edges | dict2items }}"
      loop_control:
        label: "{{ item.key }}"
      when: tango_lacking | length > 0
      changed_when: true
