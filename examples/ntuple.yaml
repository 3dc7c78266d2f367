# Templates filled from simulated ntuples, normalised by cross section and luminosity.
parameter: {name: σ, unit: pb, reference: 3.46}
luminosity: 2300  # 1/pb

channels:
  - name: two_jets
    files: ../data/ntuples/{sample}.root
    tree: Events
    selection: "Sum$(Jet_pt > 30) == 2 && MET_pt > 25"
    variable: abs(Jet_eta[0])
    weight: genWeight
    bins: {count: 8, range: [0, 4]}
    flow: true
    label: 'Leading jet $|\eta|$'

samples:
  - {name: data, role: data}
  - name: tchan
    role: signal
    cross_section: 3.46
    sum_of_weights: &runs {tree: Runs, weight: genEventSumw}
  - {name: ttbar, role: background, cross_section: 7.5, sum_of_weights: *runs}
  - {name: wjets, role: background, cross_section: 60, sum_of_weights: *runs}

systematics:
  - {name: luminosity, norm: 1.06}
  - name: pileup
    shape:
      up: {weight: "{weight} * pileupUp"}
      down: {weight: "{weight} * pileupDown"}
  - name: jes
    shape:
      up: {branches: {Jet_pt: Jet_pt_jesUp}}
      down: {branches: {Jet_pt: Jet_pt_jesDown}}
