define:
  good_mu: Muon_pt > 5 && abs(Muon_eta) < 2.4 && Muon_iso < 0.35
  good_el: Electron_pt > 7 && abs(Electron_eta) < 2.5 && Electron_iso < 0.35
  muons: p4(Muon_pt, Muon_eta, Muon_phi, Muon_mass)[good_mu]
  electrons: p4(Electron_pt, Electron_eta, Electron_phi, Electron_mass)[good_el]
  leptons: concat(muons, electrons)
  neutral: sum(Muon_charge[good_mu]) == 0 && sum(Electron_charge[good_el]) == 0
  m4l: mass(sum(leptons))
channels:
  - name: four_leptons
    files: ../data/four_leptons.root  # simulated
    selection: len(leptons) == 4 && neutral && max(leptons.pt) > 20 && m4l > 110 && m4l < 150
    variable: m4l
    bins: {count: 10, range: [110, 150]}
samples:
  - {name: data, role: data, tree: data}
  - {name: higgs, role: signal, tree: higgs, weight: weight}
  - {name: zz, role: background, tree: zz, weight: weight}
