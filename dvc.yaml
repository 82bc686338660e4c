# Each stage runs a notebook with its section of params.yaml; docs/pipeline.md is the manual.
#
# To add a stage, copy the nearest one. Simulations and the paper's figures list only the parts of
# nrm_extras that they use, and the other notebooks list all of it. Of notebooks/support, a stage
# lists its runner and the helpers that it imports. `make deps` names anything that is missing.
# A notebook is an output of its own stage, so an edit to it reruns that stage.
stages:
  # ---- The paper's 18 figures. `dvc repro --force paper` runs these six stages.

  linear-demand:
    cmd: python notebooks/support/run.py 02-linear-demand
    params: [paper]
    meta: {instances: eg_instances} # the notebook plays those of its own that this list names
    deps: &paper-figures
      [nrm, requirements.lock, nrm_extras/__init__.py, nrm_extras/sweeps, nrm_extras/plots,
       notebooks/support/run.py]
    outs:
      - notebooks/02-linear-demand.ipynb: &committed {cache: false, persist: true} # kept in git
      - results/seasons-linear-demand.csv: *committed
      - figures/paper/figure-1-regret-linear-1.png: *committed
      - figures/paper/figure-1-regret-linear-1.pdf: *committed
      - figures/paper/figure-2-fairness-linear-1.png: *committed
      - figures/paper/figure-2-fairness-linear-1.pdf: *committed
      - figures/paper/figure-ec01-regret-linear-2.png: *committed
      - figures/paper/figure-ec01-regret-linear-2.pdf: *committed
      - figures/paper/figure-ec02-fairness-linear-2.png: *committed
      - figures/paper/figure-ec02-fairness-linear-2.pdf: *committed

  eg-against-pgd:
    cmd: python notebooks/support/run.py 03-eg-against-pgd
    params: [paper]
    meta: {instances: pgd_instances}
    deps: *paper-figures
    outs:
      - notebooks/03-eg-against-pgd.ipynb: *committed
      - results/seasons-eg-against-pgd.csv: *committed
      - figures/paper/figure-ec03-regret-linear-1-pgd.png: *committed
      - figures/paper/figure-ec03-regret-linear-1-pgd.pdf: *committed
      - figures/paper/figure-ec04-fairness-linear-1-pgd.png: *committed
      - figures/paper/figure-ec04-fairness-linear-1-pgd.pdf: *committed
      - figures/paper/figure-ec05-regret-linear-2-pgd.png: *committed
      - figures/paper/figure-ec05-regret-linear-2-pgd.pdf: *committed
      - figures/paper/figure-ec06-fairness-linear-2-pgd.png: *committed
      - figures/paper/figure-ec06-fairness-linear-2-pgd.pdf: *committed
      - figures/paper/figure-ec07-eg-against-pgd-linear-1.png: *committed
      - figures/paper/figure-ec07-eg-against-pgd-linear-1.pdf: *committed
      - figures/paper/figure-ec08-eg-against-pgd-linear-2.png: *committed
      - figures/paper/figure-ec08-eg-against-pgd-linear-2.pdf: *committed

  exponential-demand:
    cmd: python notebooks/support/run.py 04-exponential-demand
    params: [paper]
    meta: {instances: eg_instances}
    deps: *paper-figures
    outs:
      - notebooks/04-exponential-demand.ipynb: *committed
      - results/seasons-exponential-demand.csv: *committed
      - figures/paper/figure-ec09-regret-exponential-1.png: *committed
      - figures/paper/figure-ec09-regret-exponential-1.pdf: *committed
      - figures/paper/figure-ec10-fairness-exponential-1.png: *committed
      - figures/paper/figure-ec10-fairness-exponential-1.pdf: *committed
      - figures/paper/figure-ec11-regret-exponential-2.png: *committed
      - figures/paper/figure-ec11-regret-exponential-2.pdf: *committed
      - figures/paper/figure-ec12-fairness-exponential-2.png: *committed
      - figures/paper/figure-ec12-fairness-exponential-2.pdf: *committed

  classic-example:
    cmd: python notebooks/support/run.py 05-classic-example
    params: [paper]
    meta: {instances: eg_instances}
    deps: *paper-figures
    outs:
      - notebooks/05-classic-example.ipynb: *committed
      - results/seasons-classic-example.csv: *committed
      - figures/paper/figure-ec13-regret-classic-1.png: *committed
      - figures/paper/figure-ec13-regret-classic-1.pdf: *committed
      - figures/paper/figure-ec14-fairness-classic-1.png: *committed
      - figures/paper/figure-ec14-fairness-classic-1.pdf: *committed
      - figures/paper/figure-ec15-regret-classic-2.png: *committed
      - figures/paper/figure-ec15-regret-classic-2.pdf: *committed
      - figures/paper/figure-ec16-fairness-classic-2.png: *committed
      - figures/paper/figure-ec16-fairness-classic-2.pdf: *committed

  simulate-paper:
    desc: The seasons of the four notebooks in one table, with those of any other listed instance.
    cmd: python notebooks/support/gather.py
    params: [paper]
    deps:
      [results/seasons-linear-demand.csv, results/seasons-eg-against-pgd.csv,
       results/seasons-exponential-demand.csv, results/seasons-classic-example.csv,
       nrm, requirements.lock, nrm_extras/__init__.py, nrm_extras/sweeps,
       notebooks/support/gather.py, notebooks/support/readings.py]
    outs:
      - results/paper.csv: *committed

  paper:
    desc: The headline results. It lists the figures so that this one name regenerates them too.
    cmd: python notebooks/support/metrics.py
    deps: [results/paper.csv, figures/paper, notebooks/support/metrics.py, requirements.lock]
    metrics:
      - results/metrics.json: *committed

  # ---- Notebooks that teach

  build-the-algorithm:
    cmd: python notebooks/support/run.py 00-build-the-algorithm
    deps:
      [nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/report.py,
       notebooks/support/study.py]
    outs:
      - notebooks/00-build-the-algorithm.ipynb: *committed

  tour:
    cmd: python notebooks/support/run.py 01-tour
    params: [tour]
    deps:
      [nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/report.py,
       notebooks/support/sliders.py]
    outs:
      - notebooks/01-tour.ipynb: *committed
      - figures/more/season.png: *committed

  three-variants:
    cmd: python notebooks/support/run.py 18-three-variants
    params: [variants]
    deps: [nrm, nrm_extras, requirements.lock, notebooks/support/run.py]
    outs:
      - notebooks/18-three-variants.ipynb: *committed
      - results/variants.csv: *committed
      - figures/more/variants.png: *committed

  changing-demand:
    cmd: python notebooks/support/run.py 20-changing-demand
    deps: [nrm, nrm_extras, requirements.lock, notebooks/support/run.py]
    outs:
      - notebooks/20-changing-demand.ipynb: *committed
      - results/changing-demand.csv: *committed
      - figures/more/changing-demand.png: *committed

  write-your-own-policy:
    cmd: python notebooks/support/run.py 12-write-your-own-policy
    deps:
      [nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/report.py,
       notebooks/support/study.py]
    outs:
      - notebooks/12-write-your-own-policy.ipynb: *committed

  # ---- Studies of Algorithm 1

  run-time:
    cmd: python notebooks/support/run.py 06-run-time
    params: [run_time]
    deps:
      [nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/policies.py,
       notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/06-run-time.ipynb: *committed
      - results/run-time.csv: *committed
      - results/run-time-policies.csv: *committed

  simulate-regularizers:
    cmd: python notebooks/support/run.py simulate/regularizers
    params: [regularizers]
    deps: &algorithm-1 # for a simulation that plays no other policy
      [nrm, requirements.lock, nrm_extras/__init__.py, nrm_extras/sweeps, nrm_extras/markets,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/readings.py,
       notebooks/support/search.py, notebooks/support/study.py]
    outs:
      - notebooks/simulate/regularizers.ipynb: *committed
      - results/regularizers.csv: *committed
      - results/regularizers-fluid.csv: *committed

  regularizers:
    cmd: python notebooks/support/run.py 07-regularizers
    deps:
      [results/regularizers-fluid.csv, results/regularizers.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/report.py]
    outs:
      - notebooks/07-regularizers.ipynb: *committed
      - figures/more/regularizers-consumption.png: *committed
      - figures/more/regularizers-frontiers.png: *committed

  simulate-multipliers:
    cmd: python notebooks/support/run.py simulate/multipliers
    params: [multipliers]
    deps: *algorithm-1
    outs:
      - notebooks/simulate/multipliers.ipynb: *committed
      - results/multipliers.csv: *committed

  simulate-duals:
    cmd: python notebooks/support/run.py simulate/duals
    params: [duals]
    deps: *algorithm-1
    outs:
      - notebooks/simulate/duals.ipynb: *committed
      - results/duals-steps.csv: *committed
      - results/duals-search.csv: *committed

  simulate-constants:
    cmd: python notebooks/support/run.py simulate/constants
    params: [constants]
    deps: *algorithm-1
    outs:
      - notebooks/simulate/constants.ipynb: *committed
      - results/constants-grid.csv: *committed
      - results/constants-long.csv: *committed
      - results/constants-repair.csv: *committed
      - results/constants-floor.csv: *committed
      - results/constants-bound.csv: *committed

  constants:
    cmd: python notebooks/support/run.py 08-constants
    deps:
      [results/constants-bound.csv, results/constants-floor.csv, results/constants-grid.csv,
       results/constants-long.csv, results/constants-repair.csv, results/duals-search.csv,
       results/duals-steps.csv, results/multipliers.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/readings.py, notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/08-constants.ipynb: *committed
      - figures/more/constants-long.png: *committed
      - figures/more/constants-practical.png: *committed
      - figures/more/constants-grid.png: *committed
      - figures/more/duals.png: *committed
      - results/duals.csv: *committed

  simulate-claims:
    cmd: python notebooks/support/run.py simulate/claims
    params: [claims]
    deps: *algorithm-1
    outs:
      - notebooks/simulate/claims.ipynb: *committed
      - results/claims-seasons.csv: *committed
      - results/claims-short.csv: *committed
      - results/claims-size.csv: *committed
      - results/claims-coverage.csv: *committed
      - results/claims-pgd.csv: *committed
      - results/claims-long.csv: *committed
      - results/claims-noise.csv: *committed

  claims:
    cmd: python notebooks/support/run.py 09-claims
    deps:
      [results/claims-coverage.csv, results/claims-long.csv, results/claims-noise.csv,
       results/claims-pgd.csv, results/claims-seasons.csv, results/claims-short.csv,
       results/claims-size.csv, results/constants-bound.csv, results/constants-long.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/readings.py, notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/09-claims.ipynb: *committed
      - results/claims.csv: *committed
      - figures/more/claims.png: *committed

  # ---- Algorithm 1 beside other policies

  simulate-tuning:
    cmd: python notebooks/support/run.py simulate/tuning
    params: [tuning]
    deps: &all-policies # for a simulation that plays the other policies too
      [nrm, requirements.lock, nrm_extras/__init__.py, nrm_extras/sweeps, nrm_extras/policies,
       nrm_extras/fitting, nrm_extras/live, nrm_extras/histories, nrm_extras/markets,
       notebooks/support/run.py, notebooks/support/family.py, notebooks/support/files.py,
       notebooks/support/markets.py, notebooks/support/policies.py, notebooks/support/study.py]
    outs:
      - notebooks/simulate/tuning.ipynb: *committed
      - results/tuning.csv: *committed

  simulate-comparison:
    cmd: python notebooks/support/run.py simulate/comparison
    params: [comparison]
    deps: *all-policies
    outs:
      - notebooks/simulate/comparison.ipynb: *committed
      - results/comparison.csv: *committed
      - results/comparison-random.csv: *committed
      - results/comparison-estimators.csv: *committed
      - results/comparison-unseen.csv: *committed

  simulate-price-list:
    cmd: python notebooks/support/run.py simulate/price-list
    params: [price_list]
    deps: *all-policies
    outs:
      - notebooks/simulate/price-list.ipynb: *committed
      - results/price-list.csv: *committed
      - results/price-list-hold.csv: *committed

  comparison:
    cmd: python notebooks/support/run.py 10-comparison
    deps:
      [results/comparison-estimators.csv, results/comparison-random.csv,
       results/comparison-unseen.csv, results/comparison.csv, results/price-list.csv,
       results/tuning.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/10-comparison.ipynb: *committed
      - figures/more/comparison.png: *committed
      - results/policies.csv: *committed

  price-list:
    cmd: python notebooks/support/run.py 11-price-list
    deps:
      [results/price-list-hold.csv, results/price-list.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/report.py]
    outs:
      - notebooks/11-price-list.ipynb: *committed
      - figures/more/price-list.png: *committed

  small-stock:
    cmd: python notebooks/support/run.py 14-small-stock
    params: [small_stock]
    deps:
      [nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/policies.py, notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/14-small-stock.ipynb: *committed
      - results/small-stock.csv: *committed
      - figures/more/small-stock.png: *committed

  simulate-assumptions:
    cmd: python notebooks/support/run.py simulate/assumptions
    params: [assumptions]
    deps: *all-policies
    outs:
      - notebooks/simulate/assumptions.ipynb: *committed
      - results/assumptions.csv: *committed

  when-assumptions-fail:
    cmd: python notebooks/support/run.py 15-when-assumptions-fail
    deps:
      [results/assumptions.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/files.py, notebooks/support/markets.py,
       notebooks/support/report.py]
    outs:
      - notebooks/15-when-assumptions-fail.ipynb: *committed
      - figures/more/assumptions.png: *committed
      - figures/more/assumptions-ramp.png: *committed

  simulate-networks:
    cmd: python notebooks/support/run.py simulate/networks
    params: [networks]
    deps: *all-policies
    outs:
      - notebooks/simulate/networks.ipynb: *committed
      - results/networks.csv: *committed
      - results/networks-fairness.csv: *committed
      - results/networks-lengths.csv: *committed
      - results/networks-variants.csv: *committed
      - results/networks-histories.csv: *committed

  airline-hotel-cloud:
    cmd: python notebooks/support/run.py 19-airline-hotel-cloud
    deps:
      [results/networks.csv, results/networks-fairness.csv, results/networks-lengths.csv,
       results/networks-variants.csv, results/networks-histories.csv,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py, notebooks/support/evidence.py, notebooks/support/files.py,
       notebooks/support/report.py, notebooks/support/study.py]
    outs:
      - notebooks/19-airline-hotel-cloud.ipynb: *committed
      - results/networks-table.csv: *committed
      - figures/more/networks.png: *committed
      - figures/more/networks-lengths.png: *committed

  # ---- Your own data

  own-instance:
    cmd: python notebooks/support/run.py 17-your-own-instance
    params: [own_instance]
    deps:
      ["${own_instance.problem_file}",
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py]
    outs:
      - notebooks/17-your-own-instance.ipynb: *committed
      - results/own-instance.csv: *committed
      - figures/more/own-instance-regret.png: *committed
      - figures/more/own-instance-fairness.png: *committed

  your-own-data:
    cmd: python notebooks/support/run.py 13-your-own-data
    deps: [nrm, nrm_extras, requirements.lock, notebooks/support/run.py]
    outs:
      - notebooks/13-your-own-data.ipynb: *committed

  weekly-routine:
    cmd: python notebooks/support/run.py 16-weekly-routine
    deps:
      [examples/tea-shop-orders.csv, examples/tea-shop.yaml,
       nrm, nrm_extras, requirements.lock,
       notebooks/support/run.py]
    outs:
      - notebooks/16-weekly-routine.ipynb: *committed

plots: # for `dvc plots`, which cannot show the PDFs beside these
  - figures/paper/figure-1-regret-linear-1.png
  - figures/paper/figure-2-fairness-linear-1.png
  - figures/paper/figure-ec01-regret-linear-2.png
  - figures/paper/figure-ec02-fairness-linear-2.png
  - figures/paper/figure-ec03-regret-linear-1-pgd.png
  - figures/paper/figure-ec04-fairness-linear-1-pgd.png
  - figures/paper/figure-ec05-regret-linear-2-pgd.png
  - figures/paper/figure-ec06-fairness-linear-2-pgd.png
  - figures/paper/figure-ec07-eg-against-pgd-linear-1.png
  - figures/paper/figure-ec08-eg-against-pgd-linear-2.png
  - figures/paper/figure-ec09-regret-exponential-1.png
  - figures/paper/figure-ec10-fairness-exponential-1.png
  - figures/paper/figure-ec11-regret-exponential-2.png
  - figures/paper/figure-ec12-fairness-exponential-2.png
  - figures/paper/figure-ec13-regret-classic-1.png
  - figures/paper/figure-ec14-fairness-classic-1.png
  - figures/paper/figure-ec15-regret-classic-2.png
  - figures/paper/figure-ec16-fairness-classic-2.png
