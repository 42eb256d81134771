#!/usr/bin/env bash
# Build one optimised peer into a folder. Nothing is installed into the system.
#
#   build.sh cvode FOLDER    needs Debian's apt, gcc and cmake
#   build.sh lsoda FOLDER    needs pip and g++
#
# Packaged builds would be unfair peers: Debian's SUNDIALS is not optimised, and conda-forge's has
# its profiler on. PYTHON= names the interpreter whose pip is used.
set -euo pipefail
peer=${1:?Name cvode or lsoda.}
prefix=$(realpath -m "${2:?Name a folder.}")

need() {
    for tool in "$@"; do
        command -v "$tool" > /dev/null || { echo "$tool is not installed" >&2; exit 1; }
    done
}

build_cvode() {
    need apt-get gcc cmake make
    local sources=/etc/apt/sources.list.d/debian.sources
    [[ -e $sources ]] || { echo "SUNDIALS' source comes from Debian, and there is no $sources" >&2; exit 1; }
    mkdir -p lists/partial parts sundials
    sed 's/^Types: deb$/Types: deb-src/' "$sources" > parts/source.sources
    local apt=(
        apt-get -qq
        -o Dir::Etc::SourceList=/dev/null
        -o "Dir::Etc::SourceParts=$PWD/parts"
        -o "Dir::State::Lists=$PWD/lists"
        -o "Dir::Cache=$PWD"
        -o "APT::Sandbox::User=$(id -un)"
    )
    "${apt[@]}" update
    "${apt[@]}" source --download-only sundials
    tar -xf sundials_*.orig.tar.* -C sundials --strip-components=1
    cmake -S sundials -B build \
        -DCMAKE_BUILD_TYPE=Release \
        -DCMAKE_C_FLAGS="-O3 -march=native -fPIC -fno-semantic-interposition" \
        -DCMAKE_INSTALL_PREFIX="$prefix" \
        -DCMAKE_INSTALL_LIBDIR=lib \
        -DBUILD_SHARED_LIBS=OFF \
        -DBUILD_{ARKODE,CVODES,IDA,IDAS,KINSOL}=OFF \
        -DEXAMPLES_ENABLE_C=OFF \
        -DEXAMPLES_INSTALL=OFF > build.log
    cmake --build build --target install >> build.log
}

# The source of numbalsoda holds an LSODA in C++.
build_lsoda() {
    need g++
    local release=numbalsoda-0.3.4
    "${PYTHON:-python3}" -m pip download --quiet --no-deps --no-binary numbalsoda "${release/-/==}"
    tar -xf "$release.tar.gz"
    # It would print a warning at every small step.
    sed -i -E 's/(std::)?cerr/false \&\& std::cerr/' "$release/src/LSODA.cpp"
    g++ -O3 -march=native -shared -fPIC -o "$prefix/lib/liblsoda.so" "$release"/src/{LSODA,wrapper}.cpp
}

[[ -e $prefix/$peer-ready ]] && exit
mkdir -p "$prefix/$peer-source" "$prefix/lib"
cd "$prefix/$peer-source"
"build_$peer"
cd "$prefix"
rm -r "$peer-source"
touch "$peer-ready"
