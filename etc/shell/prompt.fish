# In a role shell, puts the shell's roles before the prompt. Any other fish is left as it is.

if status is-interactive; and set -q RBAC_ROLES
    # This runs before each prompt, so it follows config.fish and any later change of theme.
    function _rbac_wrap_prompt --on-event fish_prompt
        functions -q fish_prompt; or return
        functions fish_prompt | string match -q '*RBAC_ROLES*'; and return
        functions -e _rbac_original_prompt
        functions -c fish_prompt _rbac_original_prompt

        function fish_prompt
            # The original goes first, so that it sees the status of the user's last command.
            set -l original (_rbac_original_prompt | string collect -N)
            if test -n "$RBAC_ROLES"
                printf '(%s) ' (string replace -ra '[[:cntrl:]]' '?' -- "$RBAC_ROLES")
            end
            printf %s $original
        end
    end
end
