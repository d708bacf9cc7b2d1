---
- name: See which files the member holds
  ansible.builtin.find:
    paths: /etc/tango
    get_checksum: true
  register: tango_found

- name: Copy those that differ
  vars:
    tango_held: "{{ tango_found.files | selectattr('path', '==', '/etc/tango/' ~ item.dest) | list }}"
    tango_checksum: "{{ lookup('ansible.builtin.file', item.src, rstrip=false) | hash('sha1') }}"
  block:
    # A run from a controller without the keys has just made new ones, which would lock the edge out of its own state.
    - name: Refuse to replace an identity or a cluster key
      ansible.builtin.fail:
        msg: >-
          /etc/tango/{{ item.dest }} on {{ inventory_hostname }} is not {{ item.src }}.
          Put the edge's original keys in {{ tango_keys_dir }}, or set tango_keys_dir.
      loop: "{{ tango_copies | selectattr('dest', 'in', ['identity.key', 'cluster.key']) }}"
      when: tango_held | rejectattr('checksum', '==', tango_checksum) | list | length > 0

    - name: Copy keys and certificates
      ansible.builtin.copy:
        src: "{{ item.src }}"
        dest: /etc/tango/{{ item.dest }}
        owner: _tango
        group: _tango
        mode: "0600"
      diff: false
      loop: "{{ tango_copies }}"
      loop_control:
        label: "{{ item.dest }}"
      when: tango_held | selectattr('checksum', '==', tango_checksum) | selectattr('mode', '==', '0600') | list == []

- name: Trust the edge's CA, and during a rotation the other one
  vars:
    tango_authorities:
      - "{{ tango_edge_keys }}/tls/ca.pem"
      - "{{ tango_edge_keys }}/tls.next/ca.pem"
      - "{{ tango_edge_keys }}/tls.old/ca.pem"
    tango_bundle: "{{ query('ansible.builtin.file', *(tango_authorities | select('exists'))) | sort | join('\n') }}\n"
  ansible.builtin.copy:
    content: "{{ tango_bundle }}"
    dest: /etc/tango/ca.pem
    owner: _tango
    group: _tango
    mode: "0644"
  when:
    - tango_self.address is truthy
    - tango_bundle | hash('sha1') not in
      tango_found.files | selectattr('path', '==', '/etc/tango/ca.pem') | map(attribute='checksum')
