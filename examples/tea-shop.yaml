# A tea shop's spring season, for the weekly routine. The numbers are made up.
horizon: 20 # weeks in the whole season

resources: # stock for the whole season: add a delivery here when it comes
  black leaf: 260 # kg
  green leaf: 120
  tins: 1500

products:
  breakfast:
    uses: {black leaf: 0.125}
    price: [4, 8]
    cost: 2.1 # of one unit
  sencha:
    uses: {green leaf: 0.1, tins: 1}
    price: [6, 12]
    cost: 3.4
  gift tin:
    uses: {black leaf: 0.1, green leaf: 0.1, tins: 1}
    price: [10, 20]
    cost: 5.5

stockout: continue
