# Every key is optional, and flags beat the file. docs/configuration.md lists them all.
listen: 127.0.0.1:8080

backends:
  - url: http://127.0.0.1:3000 # The kind of server and its capacity are found out.
    # max_concurrency: 64      # Hard ceilings, if you want them.
    # kv_tokens: 10000

# What a request is worth. Output costs more because it is made a token at a time.
cost: {input: 1, output: 2}

# While both have requests waiting, `search` gets three times the service of `batch`.
# When one is quiet, the other gets the whole server. Unlisted tenants have weight 1.
tenants:
  search: {weight: 3}
  batch: {weight: 1}
