---
- name: Write the webhook's URL
  ansible.builtin.copy:
    content: "{{ tango_webhook.url }}"
    dest: /etc/tango/webhook.url
    owner: _tango
    group: _tango
    mode: "0600"
  diff: false
  no_log: true
  when: "'url' in tango_webhook"

- name: Write Tango's config
  ansible.builtin.template:
    src: tango.toml.j2
    dest: /etc/tango/tango.toml
    owner: _tango
    group: _tango
    mode: "0640"
    validate: /usr/bin/tango check %s

# The config also changes with the shared settings, which need no restart. This file changes only with those that do.
- name: Note the machine's own settings
  vars:
    tango_digest: "{{ [tango_own_sections, tango_self.address] | to_json(sort_keys=true) | hash('sha256') }}\n"
  ansible.builtin.copy:
    content: "{{ tango_digest }}"
    dest: /etc/tango/machine.digest
    owner: _tango
    group: _tango
    mode: "0644"
  when: tango_digest | hash('sha1') not in tango_found.files | map(attribute='checksum')

- name: Turn on forwarding
  when: not tango_self.witness
  block:
    - name: Turn it on at boot
      ansible.builtin.copy:
        content: |
          net.ipv4.ip_forward = 1
          net.ipv6.conf.all.forwarding = 1
        dest: /etc/sysctl.d/90-tango.conf
        mode: "0644"

    - name: Find where it is off
      ansible.builtin.command: grep -ls 0 /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding
      register: tango_not_forwarding
      check_mode: false
      changed_when: false
      failed_when: false

    # systemd-sysctl would ignore a refusal, and a bare machine may have no sysctl.
    - name: Turn it on now
      ansible.builtin.command:
        argv: "{{ ['tee'] + tango_not_forwarding.stdout_lines }}"
        stdin: "1"
      changed_when: true
      when: tango_not_forwarding.stdout_lines | length > 0

- name: Set up GoBGP
  when: tango_speaks_bgp
  block:
    - name: Write GoBGP's config
      ansible.builtin.template:
        src: gobgpd.conf.j2
        dest: /etc/gobgpd.conf
        group: _tango
        mode: "0640"
        validate: /usr/bin/gobgpd --dry-run --config-file %s
      diff: false

    - name: Move GoBGP's API to a Unix socket
      ansible.builtin.copy:
        src: /usr/share/tango/gobgpd-api.conf
        remote_src: true
        # A later change would restart GoBGP on every gateway at once.
        force: false
        dest: /etc/systemd/system/gobgpd.service.d/
        mode: "0644"
      register: tango_gobgp_api

    - name: Start GoBGP
      ansible.builtin.systemd:
        name: gobgpd
        enabled: true
        daemon_reload: "{{ tango_gobgp_api.changed }}"
        state: "{{ 'restarted' if tango_gobgp_api.changed else 'started' }}"

- name: Start Tango
  ansible.builtin.systemd:
    name: tango
    enabled: true
    state: started
