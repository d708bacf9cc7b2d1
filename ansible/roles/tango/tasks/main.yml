---
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

- name: Make the keys
  ansible.builtin.import_tasks: keys.yml

- name: Install the packages
  ansible.builtin.import_tasks: install.yml

- name: Hand out the keys
  ansible.builtin.import_tasks: files.yml

- name: Configure and start the daemons
  ansible.builtin.import_tasks: configure.yml

- name: Join the cluster
  ansible.builtin.import_tasks: join.yml
