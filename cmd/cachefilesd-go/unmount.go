package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
)

func unmountCommand() *cobra.Command {
	var lazy bool
	cmd := &cobra.Command{
		Use:     "unmount MOUNTPOINT...",
		Aliases: []string{"umount"},
		Short:   "End mounts",
		Long: `Unmounts each MOUNTPOINT, and waits until its process has committed what it has cached.
It also clears the mount of a process that has died.`,
		Example: "  cachefilesd-go unmount ~/data",
		Args:    argCount(1, -1),
		RunE: func(cmd *cobra.Command, paths []string) (err error) {
			for _, path := range paths {
				err = errors.Join(err, admin.Unmount(cmd.Context(), path, lazy))
			}
			return err
		},
	}
	cmd.Flags().BoolVarP(&lazy, "lazy", "l", false, "unmount even if it is in use; the process ends when the last file is closed")
	return cmd
}
