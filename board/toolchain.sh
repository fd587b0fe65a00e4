#!/usr/bin/env bash
# The targets, and the tools that build for them and run them. The scripts beside this file source it.

project=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
output=$(realpath -m "${CARGO_TARGET_DIR:-$project/target}")/board

fail() {
    echo "$0: $*" >&2
    exit 1
}

apt_get() {
    local elevate=()
    ((EUID == 0)) || elevate=(sudo)
    "${elevate[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=900 --no-install-recommends --no-remove "$@" >&2
}

# The lock timeout does not cover the package lists, so another apt can make this fail.
update_package_lists() {
    apt_get update || echo "$0: going on with the package lists as they are" >&2
}

# Each argument is WHAT:PACKAGE, where WHAT is a command or an absolute path.
require() {
    local missing=() pair
    for pair in "$@"; do
        [[ $pair == /* && -e ${pair%:*} ]] || command -v "${pair%:*}" >/dev/null ||
            missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || fail "install the equivalents of Debian's ${missing[*]}"
    update_package_lists
    apt_get install "${missing[@]}"
}

# Sets what the tools call a target: `gnu` and `musl` (Rust), `prefix` (gcc), `debian`, `qemu`.
describe_target() {
    local names
    case $1 in
    aarch64) names="aarch64-unknown-linux-@ aarch64-linux-gnu arm64 aarch64" ;;
    armv7) names="armv7-unknown-linux-@eabihf arm-linux-gnueabihf armhf arm" ;;
    mips) names="mips-unknown-linux-@ mips-linux-gnu mips mips" ;;
    x86_64) names="x86_64-unknown-linux-@ x86_64-linux-gnu amd64 x86_64" ;;
    *) fail "there is no target \"$1\"; choose aarch64, armv7, mips or x86_64" ;;
    esac
    read -r gnu prefix debian qemu <<<"$names"
    musl=${gnu/@/musl} gnu=${gnu/@/gnu}
}

# Describes the target of TARGET or TARGET-minimal, and sets `build` to what board/build made of it.
find_build() {
    describe_target "${1%-minimal}"
    build=$output/$1
    [[ -x $build/root/usr/bin/homeward ]] || fail "first run: board/build ${1/-/ --}"
}

is_native() {
    [[ $(uname -m) == "$qemu" ]]
}

# Sets `runner` to what runs the target's programs here: qemu-user, or `env` if they are native.
# shellcheck disable=SC2034 # The caller reads it.
find_runner() {
    runner="env"
    is_native && return
    require "qemu-$qemu:qemu-user"
    runner=qemu-$qemu
}

has_standard_library() {
    local directory
    directory=$(rustc --print target-libdir --target "$1" 2>/dev/null) &&
        compgen -G "$directory/libstd-*.rlib" >/dev/null
}

# Debian's rustc and cargo are unpacked into the build directory and only their libraries are
# installed, so that `cargo` on anyone's PATH stays what it was.
unpack_debian_rust() {
    local home=$1 version needs
    "$home/usr/bin/rustc" --version &>/dev/null && "$home/usr/bin/cargo" --version &>/dev/null &&
        [[ -e $home/complete && -e /usr/lib/rustlib/src/rust/library ]] && return
    command -v apt-get >/dev/null ||
        fail "without apt, this needs \`rustup target add $musl\`; or see cross-rs in docs/board.md"
    update_package_lists
    rm -rf "$home"
    mkdir -p "$home"
    (cd "$home" && apt-get -qq -o APT::Sandbox::User=root download rustc-web cargo-web)
    version=$(dpkg-deb --field "$home"/rustc-web_*.deb Version)
    needs=$(dpkg-deb --field "$home"/cargo-web_*.deb Depends | sed -E 's/rustc-web[^,]*/gcc/')
    apt_get satisfy "$needs" "$(dpkg-deb --field "$home"/rustc-web_*.deb Depends)" \
        "rust-web-src (= $version)"
    dpkg-deb --extract "$home"/rustc-web_*.deb "$home"
    dpkg-deb --extract "$home"/cargo-web_*.deb "$home"
    rm "$home"/*.deb
    touch "$home/complete"
}

# Gathers what rustup's musl targets come with, from Debian's packages for the target. apt is given
# lists of its own, so the system learns of no new architecture.
# unpack_debian_musl DIRECTORY COMPILER
unpack_debian_musl() (
    [[ ! -e $1/complete ]] || return 0
    rm -rf "$1"
    mkdir -p "$1/apt/lists/partial"
    cd "$1/apt" || exit
    touch status
    options=(-qq -o APT::Sandbox::User=root -o "Dir::Cache=$PWD"
        -o "Dir::State::Lists=$PWD/lists" -o "Dir::State::Status=$PWD/status"
        -o "APT::Architecture=$debian" -o "APT::Architectures=$debian")
    apt-get "${options[@]}" update
    apt-get "${options[@]}" download musl-dev libunwind-14-dev
    for package in *.deb; do
        dpkg-deb --extract "$package" .
    done
    cp usr/lib/*-musl*/{*.o,libc.a} usr/lib/llvm-14/lib/libunwind.a ..
    for object in crt{begin,end}{,S}.o; do
        cp "$("$2" "-print-file-name=$object")" ..
    done
    "$2" -Os -U_FORTIFY_SOURCE -c "$project/board/packaging/unfortify.c"
    "$prefix-ar" rs ../libunwind.a unfortify.o
    rm -r "$1/apt"
    touch "$1/complete"
)

# Prepares `cross_cargo` for the described target, and sets `triple`. The argument is what a panic
# does: `abort`, or `unwind` as tests need.
prepare_toolchain() {
    local compiler=$prefix-gcc flags=() name
    require cc:gcc /usr/include/stdio.h:libc6-dev
    if is_native; then
        compiler=cc
    else
        require "$compiler:gcc-${prefix//_/-}" "/usr/$prefix/lib/libc.a:libc6-dev-$debian-cross"
    fi

    cargo=cargo cargo_options=() triple=$gnu
    if has_standard_library "$musl"; then
        triple=$musl
        ! command -v "${prefix/gnu/musl}-gcc" >/dev/null || compiler=${prefix/gnu/musl}-gcc
    elif [[ $debian != amd64 ]] || ! is_native; then
        unpack_debian_rust "$output/rust"
        cargo=$output/rust/usr/bin/cargo
        cargo_options=("-Zbuild-std=std,panic_abort" -Zbuild-std-features=optimize_for_size)
        [[ $1 == abort ]] || cargo_options=(-Zbuild-std)
        export RUSTC_BOOTSTRAP=1 RUSTC=$output/rust/usr/bin/rustc
        # musl is 0.7 MB smaller than glibc, but Debian has none for big-endian MIPS.
        if [[ $debian == arm* ]]; then
            triple=$musl
            unpack_debian_musl "$output/musl/$debian" "$compiler"
            flags+=(-Clink-self-contained=yes "-Lnative=$output/musl/$debian")
        fi
    fi

    # Panic messages name source files; the builder's home directory is no part of that.
    flags+=(-Ctarget-feature=+crt-static "--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo")
    # A tenth of the binary, and of no use where nothing unwinds.
    [[ $1 != abort ]] || flags+=(-Cforce-unwind-tables=no)
    name=${triple//-/_}
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
    export CARGO_ENCODED_RUSTFLAGS "CC_$name=$compiler" "CARGO_TARGET_${name^^}_LINKER=$compiler"
}

# cross_cargo SUBCOMMAND [ARGUMENTS]
cross_cargo() {
    "$cargo" "$1" --locked --manifest-path "$project/Cargo.toml" --target "$triple" \
        --target-dir "$output/cargo" "${cargo_options[@]}" "${@:2}"
}

manifest_field() {
    sed -n "s/^$1 = \"\(.*\)\"$/\1/p" "$project/Cargo.toml" | head -n 1
}

# gather_modules OUR_MODULES DESTINATION
gather_modules() {
    local wanted=$project/board/packaging/requirements.txt cache=$output/pyang
    require python3:python3
    if ! cmp -s "$wanted" "$cache/requirements.txt"; then
        python3 -c 'import ensurepip' 2>/dev/null ||
            { update_package_lists && apt_get install python3-venv; }
        python3 -m venv --clear "$cache"
        "$cache/bin/python" -m pip download --quiet --disable-pip-version-check --no-deps \
            --requirement "$wanted" --dest "$cache"
        cp "$wanted" "$cache"
    fi
    python3 "$project/board/packaging/modules.py" "$1" "$cache"/pyang-*.whl "$2"
}

# Runs a command with a network, mounts and processes of its own, which all end with it.
isolated() {
    local as_root=()
    ((EUID == 0)) || as_root=(--map-root-user)
    unshare "${as_root[@]}" --net --pid --mount-proc --kill-child "$@"
}
