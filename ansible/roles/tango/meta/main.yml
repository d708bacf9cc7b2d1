---
galaxy_info:
  role_name: tango
  namespace: tango
  author: The Tango authors
  description: Installs Tango and GoBGP, forms each edge's cluster and pairs the edges
  license: MIT OR Apache-2.0
  min_ansible_version: "2.14"
  platforms:
    - name: Debian
      versions: [all]
dependencies: []
