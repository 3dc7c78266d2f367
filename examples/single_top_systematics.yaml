# The simulated single top measurement, with correlated systematic uncertainties.
parameter: {name: σ, unit: pb, reference: 3.46}

channels:
  - name: signal_region
    files: ../data/single_top.root
    histogram: "{sample}"

samples:
  - {name: data, role: data}
  - {name: tchan, role: signal, label: Single top}
  - {name: ttbar, role: background, label: '$t\bar{t}$'}
  - {name: wjets, role: background, label: W+jets}
  - {name: qcd, role: background, label: Multijet}

systematics:
  - {name: luminosity, samples: [tchan, ttbar, wjets], norm: 1.06, groups: [experiment]}
  - {name: ttbar_rate, samples: [ttbar], norm: [0.88, 1.10], groups: [theory]}
  - {name: wjets_rate, samples: [wjets], norm: 1.20, groups: [theory]}
  - {name: qcd_rate, samples: [qcd], norm: 1.30, groups: [experiment]}
  - name: jes
    samples: [tchan, ttbar, wjets]
    shape: {up: "{sample}__jes__up", down: "{sample}__jes__down"}
    groups: [experiment]
  - name: wjets_generator
    samples: [wjets]
    shape: {up: wjets__generator}
    groups: [theory]
