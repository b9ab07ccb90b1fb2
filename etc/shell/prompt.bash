# shellcheck shell=bash
# A role shell reads this file in place of ~/.bashrc (bash --rcfile). It loads that file, and then
# puts the shell's roles in the prompt.

# An enclosing role shell may have exported these. See the end of this file.
if [[ -n ${RBAC_SET_DEBIAN_CHROOT-} ]]; then
  unset debian_chroot RBAC_SET_DEBIAN_CHROOT
fi

if [[ -e ~/.bashrc ]]; then
  # shellcheck source=/dev/null
  . ~/.bashrc
fi

# The prompt refers to this variable, so bash never expands anything in a role's name.
_rbac_roles=${RBAC_ROLES-}
_rbac_roles=${_rbac_roles//[[:cntrl:]]/?}

# Runs before each prompt, after the user's own hooks, because many of those rebuild PS1.
function _rbac_show_roles {
  # shellcheck disable=SC2016 # The prompt expands it.
  local status=$? prefix='${_rbac_roles:+($_rbac_roles) }' without_title=${PS1-}
  without_title=${without_title#*\\e]0;*\\a}
  if ! shopt -q promptvars; then
    prefix="(${_rbac_roles//\\/\\\\}) "
  fi
  if [[ ${PS1-} != *"$prefix"* && $without_title != *RBAC_ROLES* ]] &&
    [[ -z ${RBAC_SET_DEBIAN_CHROOT-} || $without_title != *debian_chroot* ]]; then
    PS1=$prefix${PS1-}
  fi
  return "$status"
}

# Making it an array would keep an exported PROMPT_COMMAND from child processes.
if [[ $(declare -p PROMPT_COMMAND 2>/dev/null) == 'declare -x '* ]]; then
  # shellcheck disable=SC2016
  PROMPT_COMMAND+=$'\n''${_rbac_roles+_rbac_show_roles}'
else
  PROMPT_COMMAND[${#PROMPT_COMMAND[@]} + 1]=_rbac_show_roles
fi

# A bash that is started from this one, as by tmux or `exec bash`, does not read this file. But the
# stock prompt of Debian and Ubuntu shows this variable, so it carries the roles to those shells.
if [[ -z ${debian_chroot-} && ${PS1-} != *RBAC_ROLES* ]]; then
  export debian_chroot=$_rbac_roles RBAC_SET_DEBIAN_CHROOT=1
fi
