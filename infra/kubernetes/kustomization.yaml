# Needs a Secret named packsight, with PACKSIGHT_DATABASE_URL, PACKSIGHT_BUCKET_URL and the AWS_ variables.
# Give the database's password there as PGPASSWORD, which needs no escaping, and not in the URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: packsight
resources: [service.yaml, analysis.yaml]
images:
  - { name: packsight, newName: packsight, newTag: "0.1.0" }
