# Simulated single top production, with one cross section for each of the s and t channels.
parameter:
  - {name: σ_s, unit: pb, reference: 1.12, label: '$\sigma_s$'}
  - {name: σ_t, unit: pb, reference: 2.34, label: '$\sigma_t$'}

channels:
  - {name: one_tag, files: ../data/s_and_t_channel.root, histogram: "{channel}/{sample}"}
  - {name: two_tags, files: ../data/s_and_t_channel.root, histogram: "{channel}/{sample}"}

samples:
  - {name: data, role: data}
  - {name: schan, role: signal, scaling: σ_s, label: s channel}
  - {name: tchan, role: signal, scaling: σ_t, label: t channel}
  - {name: ttbar, role: background, label: '$t\bar{t}$'}
  - {name: wjets, role: background, label: W+jets}

systematics:
  - {name: luminosity, samples: [schan, tchan, ttbar], norm: 1.06}
  - {name: b_tagging, channels: [one_tag], norm: 1.03}
  - {name: b_tagging, channels: [two_tags], norm: 1.08}
  - {name: ttbar_rate, samples: [ttbar], norm: 1.10}
  - {name: wjets_rate, samples: [wjets], norm: 1.20}
  - name: jes
    shape: {up: "{histogram}__jes__up", down: "{histogram}__jes__down"}
