# One distbp command on Kubernetes, with KubeRay 1.6 or later. Build cluster/Dockerfile, push it, and put its
# name below. The claim `distbp-data` must exist and be ReadWriteMany. Then:
#
#   kubectl create -f cluster/rayjob.yaml
#   kubectl logs -f job/distbp
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distbp
spec:
  entrypoint: distbp logdet /data/shards --engine ray --address auto --checkpoint /data/checkpoint --json
  # If the head is lost, a new cluster runs the same command, which goes on from the checkpoint.
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    # KubeRay keeps a random token in a Secret, and gives it to every Ray container.
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # Only the driver runs here.
        disable-usage-stats: "true"
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: ray-head
              image: &image registry.example.com/distbp:0.1.0
              env: &env
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                # With reports off, Ray still posts a record saying so, unless the address for it is no URL.
                - {name: RAY_USAGE_STATS_REPORT_URL, value: "off"}
                # The image has a file in this folder that stops Ray's lookup of cloud metadata.
                - {name: HOME, value: /home/ray}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: distbp-data}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            automountServiceAccountToken: false
            securityContext: *user
            containers:
              - name: ray-worker
                image: *image
                env: *env
                resources:
                  requests: {cpu: "8", memory: 32Gi}
                  limits: {cpu: "8", memory: 32Gi}
                volumeMounts: *mounts
            volumes: *volumes
