# The gateway's config for compose.yaml. CI checks this file but cannot run the containers.
listen: 0.0.0.0:8080

# A published port cannot reach the container's loopback, and any other address needs a key.
admin: {listen: "0.0.0.0:8081", api_key: "${ADMIN_KEY}"}

backends:
  - url: http://tgi:3000

tenants:
  search: {weight: 3, api_keys: ["${SEARCH_KEY}"]}
  batch: {weight: 1, api_keys: ["${BATCH_KEY}"]}
