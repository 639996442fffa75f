name: cachefilesd-go
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
maintainer: cachefilesd-go maintainers
description: |-
  Local disk cache for network filesystems
  Mounts a folder, an SFTP server or an S3 bucket through a persistent cache,
  and can stand in for cachefilesd. Both can be installed together.
depends: [fuse3]
contents:
  - { src: "${TREE}/usr/bin/cachefilesd-go", dst: /usr/bin/cachefilesd-go, expand: true }
  - { src: "${TREE}/usr/share", dst: /usr/share, type: tree, expand: true }
  - { src: packaging/cachefilesd-go.conf, dst: /etc/cachefilesd-go.conf, type: config|noreplace }
  # Debian 12 keeps these two outside /usr; RPM distributions do not.
  - { src: packaging/cachefilesd-go.service, dst: /lib/systemd/system/cachefilesd-go.service, packager: deb }
  - { src: /usr/bin/cachefilesd-go, dst: /sbin/mount.fuse.cachefilesd-go, type: symlink, packager: deb }
  - { src: packaging/cachefilesd-go.service, dst: /usr/lib/systemd/system/cachefilesd-go.service, packager: rpm }
  - { src: /usr/bin/cachefilesd-go, dst: /usr/sbin/mount.fuse.cachefilesd-go, type: symlink, packager: rpm }
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
  postremove: packaging/postremove
