---
# Edge x has three gateways. Edge y has two and a witness.
tango:
  children:
    edge_x:
      hosts:
        x1: {tango_address: 198.18.1.2}
        x2: {tango_address: 198.18.1.3}
        x3: {tango_address: 198.18.1.4}
    edge_y:
      hosts:
        y1: {tango_address: 198.18.2.2}
        y2: {tango_address: 198.18.2.3}
        y3: {tango_address: 198.18.2.4, tango_witness: true}
