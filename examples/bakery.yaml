# A bakery that buys from three suppliers and wants to keep all three busy. The numbers are made up.
horizon: 365 # periods in the season: days, here

resources: # stock for the whole season
  flour: 21000
  butter: 15000
  cocoa: 12000

products:
  baguette:
    uses: {flour: 0.5} # per unit sold; a resource that is left out is not used
    price: [1.5, 3.5] # lowest and highest
  croissant:
    uses: {flour: 0.2, butter: 0.5}
    price: [1.2, 3.2]
  brownie:
    uses: {flour: 0.1, butter: 0.3, cocoa: 0.8}
    price: [2.0, 5.0]

regularizer: # optional
  kind: max-min # or group-max-min, range, load-balance
  lam: 1.5 # what one more unit of the least used resource is worth

demand: # optional: a truth to simulate against, which no policy sees
  kind: linear # or exponential, logit
  intercepts: {baguette: 170, croissant: 120, brownie: 50}
  slopes: # of each product's sales in each price; a price that is left out has no effect
    baguette: {baguette: -38, croissant: 3}
    croissant: {baguette: 3, croissant: -32, brownie: 2}
    brownie: {croissant: 2, brownie: -9}
  noise: {kind: gaussian, sd: {baguette: 8, croissant: 6, brownie: 3}}
