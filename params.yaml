# Each section belongs to the stages that list it in dvc.yaml; an edit reruns only those.
# A key that is left out takes its value from the notebook's `parameters` cell.

compute: # where seasons run. Results do not depend on it, so an edit reruns nothing
  n_jobs: -1 # local processes; -1 is one a core
  scheduler: null # or the address of a Dask scheduler, such as tcp://127.0.0.1:8786

paper: # section 7 and the e-companion
  reading: practical # of the constants; or printed, calibrated or multipliers
  eg_instances: [linear-1, linear-2, exponential-1, exponential-2, classic-1, classic-2]
  pgd_instances: [linear-1, linear-2]
  lams: [0.0, 0.5, 1.0, 1.5]
  horizons: [100, 500, 1000, 2000, 3000, 4000, 5000, 6000, 7000, 8000, 9000, 10000]
  trials: 10
  seed: 0

own_instance: # the paper's kind of figures for your problem: edit, then `dvc repro own-instance`
  problem_file: examples/bakery.yaml # it must have a `demand` section
  instance: null # or a name in nrm/instances.py, which is then used in place of the file
  lams: [0.0, 1.5, 3.0, 6.0]
  horizons: [100, 500, 1000, 2500, 5000, 10000]
  trials: 10
  seed: 0

tour:
  instance: linear-1
  lam: 0.5
  horizon: 10000
  seed: 0

variants: # subclasses of Algorithm 1, against the original
  lam: 1.0
  horizon: 2000
  trials: 6
  memory: 200 # periods, for the discounted estimate
  drift: 0.3 # demand moves between 1 - drift and 1 + drift times its mean level
  seed: 0

run_time: # Table EC.1
  horizons: [100, 2000, 4000, 6000, 8000, 10000]
  trials: 10

regularizers:
  strengths: [0.0, 0.5, 1.0, 2.0] # times each regularizer's reference strength
  horizon: 10000
  trials: 10
  seed: 0

constants:
  instances: [linear-1, classic-1]
  lam: 1.0
  horizon: 10000
  bonuses: [0.001, 0.01, 0.1, 1.0, 10.0, 100.0] # times the default
  steps: [0.0625, 0.25, 1.0, 4.0, 16.0, 64.0]
  trials: 6
  long_horizons: [100, 1000, 10000, 100000, 1000000]
  long_trials: 3
  short_horizons: [100, 1000] # for the floor and the ellipsoid method, besides `horizon`
  short_trials: 30
  seed: 0

multipliers: # the three constants of nrm.Practical, moved one at a time and put back as printed
  instances: [linear-1, linear-2]
  lams: [0.0, 0.5, 1.0, 1.5]
  horizon: 10000 # a tenth of it is played too, for the rate at which regret grows
  ridges: [0.0001, 0.001, 0.1, 1.0] # ridge weights; the practical one is 0.01
  bonuses: [0.03, 0.1, 0.3, 3.0, 10.0] # κ in the bonus; the practical one is 1
  steps: [0.1, 0.3, 3.0, 10.0] # times the practical η
  demand_bounds: [2.0, 10.0] # times the smallest true d̄
  trials: 5
  seed: 1 # not the seed of the figures

duals: # EG± against PGD; the search for each best step starts from the factors, on seed + 1
  instances: [linear-1, linear-2]
  lam: 1.0 # at which each solver's step is chosen
  lams: [0.0, 0.5, 1.0, 1.5] # at which the chosen steps are measured
  horizon: 10000
  factors: [0.3, 1.0, 3.0, 10.0, 30.0] # times EG±'s practical η, for both solvers
  trials: 10
  sizes: [10, 40, 160, 640] # resources
  size_horizon: 3000
  size_factors: [0.3, 1.0, 3.0, 10.0, 30.0]
  size_trials: 12
  seed: 0

claims: # with the trials and the seed of `paper`, these are seasons of its figures
  lams: [0.0, 0.5, 1.0, 1.5]
  horizons: [1000, 3000, 10000] # some of the paper's
  short_horizons: [100, 500] # only for the width of the bands, and the two inventories
  sizes: [2, 4, 8, 16]
  trials: 10 # for the printed and practical constants, the control and each size
  calibrated_trials: 10
  long_horizons: [10000, 100000, 1000000] # for exponential demand
  long_trials: 4
  lemma_horizons: [10000, 100000]
  lemma_trials: 4
  noise_trials: 500 # short seasons, to test the control variate for bias
  seed: 0

tuning:
  factors: [0.25, 0.5, 1.0, 2.0, 4.0] # times each policy's default
  trials: 2
  instance_seed: 900 # the development instances; comparison must use others
  seed: 0

comparison:
  lams: [0.0, 0.5, 1.0, 1.5]
  horizon: 10000
  short_horizons: [100, 1000] # at lam = 1
  sizes: [2, 5, 10]
  noises: [0.1, 0.3]
  scarcities: [0.0, 0.3]
  trials: 6
  random_trials: 3
  unseen_count: 12 # instances for each shape of demand
  unseen_seed: 2026 # fixed before any season was played on that family
  instance_seed: 0
  seed: 0

small_stock:
  horizons: [10, 30, 90] # the stock grows with them
  trials: 100
  seed: 0

price_list:
  horizons: [1000]
  trials: 30
  long_horizons: [10000] # less noisy, so fewer trials
  long_trials: 20
  hold_trials: 8 # for Thompson sampling that draws every period
  seed: 0

assumptions:
  horizon: 364
  trials: 6 # markets in each scenario; twice as many with small counts
  instance_seed: 1000 # the log policy was developed on seeds from 100 to 219
  seed: 0

networks:
  trials: 6 # airlines, hotels and clouds of each kind
  shops: 24
  long_trials: 3 # businesses of each kind, at each of these horizons
  horizons: [100, 1000, 3000, 10000, 30000, 100000]
  instance_seed: 2000 # the log model was developed on lower seeds
