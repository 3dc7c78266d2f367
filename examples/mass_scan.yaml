# A simulated search for a heavy charged boson, whose templates are scaled to 1 pb at each mass.
parameter: {name: σ, unit: pb, reference: 1}
masses: [200, 250, 300, 350, 400, 450, 500, 550, 600]

channels:
  - name: signal_region
    files: ../data/single_top.root
    histogram: "{sample}"

samples:
  - {name: data, role: data}
  - {name: hplus, role: signal, histogram: "hplus_{mass}", label: "$H^+$, {mass} GeV"}
  - {name: tchan, role: background, label: Single top}
  - {name: ttbar, role: background, label: '$t\bar{t}$'}
  - {name: wjets, role: background, label: W+jets}
  - {name: qcd, role: background, label: Multijet}
