#!/usr/bin/env bash
# Runs a command as root under Debian's kernel in QEMU, and exits with the command's status.
#
# usage: guest.sh [--systemd] [--timeout SECONDS] [--cable MODEL]... [--vhost-user SOCKET] COMMAND...
#
# The guest sees this machine's /usr, this checkout and $FIBLINE. What it writes is thrown away.
# The status is 124 when the time is up, and 125 when the guest itself fails.
#
# It has no network card unless one is asked for. The Nth --cable joins two cards of QEMU's MODEL, such
# as e1000 or virtio-net-pci, to each other alone: nearN in slot 2 + N, and farN in slot 0x12 + N.
# With the module virtio_console, /dev/vport*p1 is then QEMU's monitor, for `set_link`.
# --vhost-user adds a card that connects to SOCKET.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
project=$(cd "$(dirname "$0")/.." && pwd -P)
cache=$project/target/guest

fail() {
    echo "error: $*" >&2
    exit 125
}

usage() {
    echo "usage: $0 [--systemd] [--timeout SECONDS] [--cable MODEL]... [--vhost-user SOCKET] COMMAND..." >&2
    exit 2
}

# The packages are only unpacked, so this needs no root and leaves the machine's own kernel alone.
fetch_kernel() {
    local package archive
    package=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" && $2 ~ /^linux-image-/ { print $2 }') || true
    [[ -n $package ]] || fail "apt knows no linux-image-amd64: run 'apt-get update', on Debian for amd64"
    echo "fetching $package into $cache" >&2
    rm -rf "$cache/partial"
    mkdir "$cache/partial"
    (cd "$cache/partial" && apt-get download -qq "$package" busybox-static 2>"$job/apt.log") ||
        fail "cannot download $package; 'apt-get update' may help: $(<"$job/apt.log")"
    for archive in "$cache"/partial/*.deb; do
        dpkg-deb --extract "$archive" "$cache/partial"
        rm "$archive"
    done
    depmod --basedir "$cache/partial" "${package#linux-image-}"
    mv "$cache/partial" "$cache/kernel"
}

build_initramfs() {
    local tree=$job/initramfs module
    mkdir -p "$tree"/{bin,dev,modules}
    cp "$cache/kernel/bin/busybox" "$tree/bin"
    modprobe --dirname "$cache/kernel" --set-version "$release" --config /dev/null --show-depends \
        --all virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >"$job/modules"
    while read -r module; do
        cp "$module" "$tree/modules"
        basename "$module"
    done <"$job/modules" >"$tree/modules/order"
    cat >"$tree/init" <<'END'
#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
export PATH=/bin
while read -r module; do insmod "/modules/$module"; done </modules/order

# share TAG FOLDER OPTIONS
share() {
    mkdir -p "$2"
    mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}

# overlay TAG FOLDER: a folder of the host, with changes kept in the guest's memory
overlay() {
    share "$1" "/layers/$1/lower" ro,cache=loose
    mkdir -p "/layers/$1/upper" "/layers/$1/work" "$2"
    mount -t overlay -o "lowerdir=/layers/$1/lower,upperdir=/layers/$1/upper,workdir=/layers/$1/work" "$1" "$2"
}

mkdir -p /layers /root
mount -t tmpfs layers /layers
mount -t tmpfs -o mode=755 root /root
cd /root
mkdir -p dev proc root run sys tmp var/lib var/log var/tmp
chmod 1777 tmp var/tmp
for folder in bin lib lib64 sbin; do ln -s usr/$folder $folder; done
ln -s ../run var/run
cp /bin/busybox .
# Without a cache, the host sees the output as it is written.
share job job cache=none
tar -xf job/files.tar
overlay usr usr
share modules usr/lib/modules ro,cache=loose
overlay project "/root$(cat job/project)"
mount -t devtmpfs dev dev
mount -t proc proc proc
mount -t sysfs sys sys
mount -t tmpfs -o mode=755 run run
mkdir dev/pts dev/shm
mount -t devpts pts dev/pts
mount -t tmpfs shm dev/shm
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
[ ! -e etc/systemd/system/guest.service ] || exec switch_root /root /lib/systemd/systemd --unit=guest.service
exec switch_root /root /bin/bash /job/run
END
    chmod +x "$tree/init"
    (cd "$tree" && find . | cpio --quiet --create --format newc --owner 0:0) >"$cache/initramfs.partial"
    mv "$cache/initramfs.partial" "$cache/initramfs"
}

# Only the journal is started beside the command, since each process costs much under emulation.
add_units() {
    local units=$files/etc/systemd/system unit
    mkdir -p "$units"
    for unit in /lib/systemd/system/{sysinit,sockets,timers,local-fs}.target.wants/*; do
        [[ $unit == */systemd-journald* ]] || ln -sf /dev/null "$units/${unit##*/}"
    done
    tr -d - </proc/sys/kernel/random/uuid >"$files/etc/machine-id"
    printf '[Service]\nExecStart=/bin/bash /job/run\n' >"$units/guest.service"
}

# shellcheck disable=SC2317 # The trap calls it.
clean_up() {
    [[ -z ${qemu-} ]] || kill "$qemu" 2>/dev/null || true
    wait
    rm -rf "$job"
}

# add_cable MODEL
add_cable() {
    local end name slot
    cables=$((cables + 1))
    for end in 1 2; do
        name=near$cables slot=0$((2 + cables))
        ((end == 1)) || name=far$cables slot=1$((2 + cables))
        cards+=(-netdev "hubport,id=hub-$name,hubid=$cables")
        cards+=(-device "$1,id=$name,netdev=hub-$name,addr=$slot,mac=02:00:00:00:0$cables:0$end,romfile=")
    done
}

# add_vhost_user SOCKET: the other end reads the guest's memory. Without KVM it can raise no MSI-X interrupt.
add_vhost_user() {
    cards+=(-object "memory-backend-memfd,id=memory,size=$memory,share=on" -machine memory-backend=memory)
    cards+=(-chardev "socket,id=vhost,path=${1//,/,,},reconnect=1" -netdev 'vhost-user,id=vhost,chardev=vhost')
    cards+=(-device 'virtio-net-pci,netdev=vhost,vectors=0,romfile=')
}

memory=2G
cables=0
cards=()
with_systemd=false
seconds=540
while [[ ${1-} == -* ]]; do
    case $1 in
    --systemd) with_systemd=true ;;
    --timeout) [[ ${2-} =~ ^[1-9][0-9]*$ ]] || usage; seconds=$2; shift ;;
    --cable) [[ ${2-} =~ ^[a-z0-9-]+$ && $cables -lt 7 ]] || usage; add_cable "$2"; shift ;;
    --vhost-user) [[ -n ${2-} ]] || usage; add_vhost_user "$2"; shift ;;
    *) usage ;;
    esac
    shift
done
(($# > 0)) || usage

for tool in qemu-system-x86_64:qemu-system-x86 depmod:kmod cpio:cpio apt-get:apt flock:util-linux; do
    command -v "${tool%:*}" >/dev/null || fail "please install ${tool%:*} (package ${tool#*:})"
done
! $with_systemd || [[ -x /lib/systemd/systemd ]] || fail "please install systemd"
FIBLINE=${FIBLINE:-$project/target/release/fibline}
[[ -x $FIBLINE ]] || fail "no fibline: run 'cargo build --release', or set FIBLINE"

job=$(mktemp -d)
trap clean_up EXIT
trap 'exit 130' INT TERM

mkdir -p "$cache"
{
    flock 9
    [[ -d $cache/kernel ]] || fetch_kernel
    release=$(ls "$cache/kernel/lib/modules")
    [[ $cache/initramfs -nt $0 && $cache/initramfs -nt $cache/kernel ]] || build_initramfs
} 9>"$cache/lock"

# The rest of /etc would bring this machine's services and network settings along.
files=$job/files
mkdir -p "$files"/{etc,opt}
for name in alternatives ethertypes group iproute2 ld.so.cache os-release passwd protocols services; do
    [[ ! -e /etc/$name ]] || cp -a "/etc/$name" "$files/etc"
done
echo '127.0.0.1 localhost' >"$files/etc/hosts"
install -m 755 "$FIBLINE" "$files/opt/fibline"
! $with_systemd || add_units
tar -cf "$job/files.tar" --owner 0 --group 0 --mode go+rX -C "$files" etc opt

folder=$(pwd -P)
[[ $folder == "$project"/* ]] || folder=$project
echo "$project" >"$job/project"
touch "$job"/{stdout,stderr,console}
# PATH names only Debian's tools, since a python3 from elsewhere is not in the guest.
cat >"$job/run" <<END
cd ${folder@Q} && env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 FIBLINE=/opt/fibline FIBLINE_GUEST=1 \\
    ${*@Q} </dev/null >>/job/stdout 2>>/job/stderr
echo \$? >/job/status
exec /busybox reboot -f
END

# share TAG FOLDER [OPTIONS]
share() {
    shares+=(-virtfs "local,mount_tag=$1,path=${2//,/,,},security_model=none,multidevs=remap${3-}")
}
shares=()
share job "$job"
share usr /usr ,readonly=on
share project "$project" ,readonly=on
share modules "$cache/kernel/lib/modules" ,readonly=on

# The kernel's check of the timer can fail on a busy host, and would stop the boot.
options='console=ttyS0 quiet panic=-1 no_timer_check'
# These are slow to emulate. At random addresses, QEMU would translate each program anew on every run.
options+=' mitigations=off cryptomgr.notests init_on_alloc=0 norandmaps'
cpu=max,erms=off,la57=off
((cables == 0)) || cards+=(-chardev "socket,id=monitor,path=$job/monitor,server=on,wait=off" -mon monitor
    -chardev "socket,id=to-monitor,path=$job/monitor" -device virtio-serial-pci -device "virtserialport,chardev=to-monitor")

timeout --foreground --kill-after 10 "$seconds" qemu-system-x86_64 \
    -accel tcg -cpu $cpu -smp 2 -m $memory -nodefaults -display none -no-reboot -nic none \
    -serial "file:$job/console" "${cards[@]}" "${shares[@]}" -kernel "$cache/kernel/boot/vmlinuz-$release" -initrd "$cache/initramfs" \
    -append "$options" </dev/null 2>"$job/qemu.log" &
qemu=$!
tail --lines +1 --follow --sleep-interval 0.2 --pid $qemu "$job/stdout" &
tail --lines +1 --follow --sleep-interval 0.2 --pid $qemu "$job/stderr" >&2 &
qemu_status=0
wait $qemu || qemu_status=$?
unset qemu
wait

[[ ! -s $job/status ]] || exit "$(<"$job/status")"
tail --quiet --lines 60 "$job/console" "$job/qemu.log" >&2
((qemu_status == 124)) || fail "the guest ended before the command did"
echo "error: the guest was stopped after $seconds s" >&2
exit 124
