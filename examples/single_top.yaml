# A simulated measurement of single top quark production: 50 bins and about 500 events.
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
