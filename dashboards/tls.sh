# Make Dask use TLS in this shell (bash or zsh):  source dashboards/tls.sh FOLDER
#
# It does what `eval "$(hbpc tls FOLDER)"` does, but also before the package's environment is active.
# The first use writes a key and a self-signed certificate to FOLDER. Every host and every client needs those two
# files, and whoever can read the key can run code on the cluster.

_hbpc_tls() {
    local folder role
    if [ $# -ne 1 ]; then
        echo "usage: source dashboards/tls.sh FOLDER" >&2
        return 2
    fi
    (umask 077 && mkdir -p -- "$1") && folder="$(CDPATH='' cd -- "$1" >/dev/null && pwd)" || return 1
    if [ ! -e "$folder/key.pem" ] && [ ! -e "$folder/cert.pem" ]; then
        (umask 077 && openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:named_curve \
            -nodes -days 365 -subj /CN=hbpc-dask -keyout "$folder/key.pem" -out "$folder/cert.pem") || return 1
    fi
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
    export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$folder/cert.pem"
    for role in SCHEDULER WORKER CLIENT; do
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
    done
}

_hbpc_tls "$@"
