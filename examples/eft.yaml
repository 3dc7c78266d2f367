# A simulated search for a coefficient c of an effective field theory, in pairs of bosons.
parameter: {name: c, signed: true}

channels:
  - name: boson_pairs
    files: ../data/eft.root
    histogram: "{sample}"

samples:
  - {name: data, role: data}
  - {name: linear, role: signal, scaling: c, label: Interference}
  - {name: quadratic, role: signal, scaling: c^2, label: New physics alone}
  - {name: sm, role: background, label: Standard Model}
  - {name: fakes, role: background, label: Misidentified}

systematics:
  - {name: luminosity, samples: [sm, linear, quadratic], norm: 1.03}
  - {name: fake_rate, samples: [fakes], norm: 1.30}
  - name: scale
    samples: [sm, linear, quadratic]
    shape: {up: "{sample}__scale__up", down: "{sample}__scale__down"}
